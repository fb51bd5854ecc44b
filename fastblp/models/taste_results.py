"""What results say about the distribution of tastes."""

from fastblp.models.fitted import Fitted


class TasteMethods(Fitted):
    pass
