"""What results say about price discrimination."""

from fastblp.models.fitted import Fitted


class DiscriminationMethods(Fitted):
    pass
