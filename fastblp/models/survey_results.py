"""What results say about micro moments."""

from fastblp.models.fitted import Fitted


class SurveyMethods(Fitted):
    pass
