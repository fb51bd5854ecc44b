"""Better instruments, draws and errors, from a first fit."""

from fastblp.models.fitted import Fitted


class RefinementMethods(Fitted):
    pass
