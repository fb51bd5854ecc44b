"""The names of columns that mean something to the library."""

import functools
import re
from typing import Any

from fastblp.data.file_hints import plain_name

# Number roles come first, because a column with several roles goes by the first.
NUMBER_ROLES = (
    *("prices", "shares", "quantities", "market_sizes", "group_sizes", "weights"),
    *("costs", "taxes", "tax_rates", "lag_indices", "availability"),
)
ID_ROLES = (
    *("market_ids", "product_ids", "firm_ids", "group_ids", "nesting_ids", "clustering_ids"),
    *("agent_ids", "model_ids", "segment_ids", "period_ids"),
)
ROLES = NUMBER_ROLES + ID_ROLES
NUMBERED_ROLE = re.compile(r"(nodes|availability|(demand|supply|cost|covariance)_instruments)\d+")
_FAMILY = re.compile(r"(nodes|availability|ownership|(?:demand|supply|cost|covariance)_instruments)_?(\d*)")


def role_named(name: Any) -> str | None:
    """The role that a name is, but for case and spaces."""
    if (plain := plain_name(name)) in ROLES:
        return plain
    return parts[1] + parts[2] if (parts := _FAMILY.fullmatch(plain)) and parts[0] != "ownership" else None


def misspells(plain: str, role: str) -> bool:
    """Whether a plain name is a slip for a role. Singulars such as tax_rate are ordinary names for a user's own."""
    bare, wanted = plain.replace("_", ""), role.replace("_", "")
    if bare == wanted or ((role in ID_ROLES or role == "weights") and bare == wanted[:-1]):
        return True
    if "_" not in role or plain in ROLES or bare == wanted[:-1] or abs(len(bare) - len(wanted)) > 1:
        return False
    # One letter too many or too few, or two swapped. Another letter is often another word: form_ids, farm_ids.
    shorter, longer = sorted((bare, wanted), key=len)
    if len(shorter) < len(longer):
        return any(longer[:k] + longer[k + 1 :] == shorter for k in range(len(longer)) if longer[k].isalpha())
    return any(bare[:k] + bare[k + 1] + bare[k] + bare[k + 2 :] == wanted for k in range(len(bare) - 1))


# A Monte Carlo study asks these of the same names many times over.
@functools.lru_cache(maxsize=64)
def misspelling_of(role: str, names: tuple[Any, ...]) -> Any:
    """The name that is a slip for a role, if any."""
    by_plain_name = {plain_name(name): name for name in names}
    return next((name for plain, name in by_plain_name.items() if misspells(plain, role)), None)


@functools.lru_cache(maxsize=64)
def numbered_like(prefix: str, names: tuple[Any, ...]) -> tuple[tuple[Any, str | None], ...]:
    """The names like ``prefix0``, ``prefix1`` and so on, with their digits; None where the prefix has a slip."""
    singular = "?" if prefix.endswith("_instruments") else ""
    pattern = re.compile(rf"{re.escape(prefix)}{singular}_?(\d+)")
    found: list[tuple[Any, str | None]] = []
    for name in names:
        if parts := pattern.fullmatch(plain_name(name)):
            found.append((name, parts[1]))
        elif singular and (stem := str(name).rstrip("_0123456789")) != name and misspells(stem.lower(), prefix):
            found.append((name, None))
    return tuple(found)
