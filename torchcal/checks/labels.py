"""Reads the meaning of text labels, to doubt which arm is the treated one and which level is the event.

The words never change a result. They only decide whether a choice made by order deserves a warning.
"""

import re
from collections.abc import Sequence
from typing import Any

from torchcal.errors import Concern, TorchcalWarning
from torchcal.study.strata import Strata

_NO = {"no", "n", "not", "non", "none", "never", "false", "f", "negative", "neg", "absent", "without", "0"}
_NO |= {"nein", "nee", "nej", "nei", "nie", "ne", "não", "nao", "нет"}
_YES = {"yes", "y", "true", "t", "1"}
_NEGATING_PREFIXES = ("un", "non", "in", "dis")
_UNTREATED = {"control", "controls", "placebo", "sham", "comparison", "reference", "usual", "standard", "waitlist"}
_TREATED = {"treated", "treatment", "treat", "intervention", "exposed"}
_EVENT_FREE = {
    "alive",
    "living",
    "survived",
    "survivor",
    "censored",
    "control",
    "healthy",
    "normal",
    "retained",
    "stayed",
}


def _words(label: Any) -> list[str]:
    """A label's words, without the code that Stata and SPSS files put first, as in "2. No"."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    words = re.findall(r"[^\W_]+", text.casefold()) or [""]
    return words[1:] if len(words) > 1 and words[0].isdigit() else words


def _is_text(labels: Sequence[Any]) -> bool:
    return any(isinstance(label, str | bytes) for label in labels)


def _negates(label: Any, other: Any) -> bool:
    """Whether a label reads as the absence of another: "No" beside "Yes", or "unexposed" beside "exposed"."""
    mine, theirs = _words(label), _words(other)
    if "".join(mine) in [prefix + "".join(theirs) for prefix in _NEGATING_PREFIXES]:
        return True
    return _says_no(mine) and not _says_no(theirs)


def _says_no(words: list[str]) -> bool:
    # Within a longer label, a single letter or digit is more likely a name, as in "arm F".
    return words[0] in _NO if len(words) == 1 else any(len(word) > 1 and word in _NO for word in words)


def _only_last(labels: Sequence[Any], vocabulary: set[str]) -> bool:
    *others, last = (bool(vocabulary.intersection(_words(label))) for label in labels)
    return last and not any(others)


def why_not_treated(labels: Sequence[Any], *, ordered: bool) -> str | None:
    """Why the last arm may not be the treated one, as a clause, or None if there is no reason to think so."""
    if not _is_text(labels):
        return None
    if ordered:
        reversed_ = _only_last(labels, _UNTREATED) or all(_negates(labels[-1], other) for other in labels[:-1])
        return "it is the last of the categories, though it reads as no treatment" if reversed_ else None
    first, last = (" ".join(_words(label)) for label in (labels[0], labels[-1]))
    plain = len(labels) == 2 and first in _NO | _UNTREATED and last in _YES | _TREATED
    return None if plain else "it comes last when the labels are sorted as text"


def reads_as_no_event(other: Any, event: Any, *, ordered: bool) -> bool:
    """Whether the level that was taken as the event reads as its absence. An order may well put survival last."""
    if not _is_text([other, event]):
        return False
    return _negates(event, other) or (not ordered and _only_last([other, event], _EVENT_FREE))


def treated_arm(strata: Strata, treated: Any, keyword: str = "treated") -> Any:
    """Pass `treated` on. If nothing names that arm, and the labels leave it in doubt, warn and name the last."""
    why = why_not_treated(strata.arms, ordered=strata.ordered)
    if treated is not None or strata.population.arm is not None or why is None:
        return treated
    text = f"This is the effect in arm {strata.arms[-1]!r} of {strata.name!r}, taken as the treated one because {why}."
    Concern(TorchcalWarning, text, f"Name the treated arm with {keyword}=, from {strata.arms}.").warn()
    return strata.arms[-1]
