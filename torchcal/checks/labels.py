"""Reads the words in text labels, to warn when the treated arm or the event may have been chosen wrongly.

By default both are the last level in order. The words never change a result. The words only decide whether that default
gets a warning.
"""

import re
from collections.abc import Sequence
from typing import Any

from torchcal.errors import Concern, TorchcalWarning
from torchcal.study.strata import Strata

_NO_WORDS = {"no", "n", "not", "non", "none", "never", "false", "f", "negative", "neg", "absent", "without", "0"}
_NO_WORDS |= {"nein", "nee", "nej", "nei", "nie", "ne", "não", "nao", "нет"}
_YES_WORDS = {"yes", "y", "true", "t", "1"}
_NEGATING_PREFIXES = ("un", "non", "in", "dis")
_UNTREATED_WORDS = {
    "control",
    "controls",
    "placebo",
    "sham",
    "comparison",
    "reference",
    "usual",
    "standard",
    "waitlist",
}
_TREATED_WORDS = {"treated", "treatment", "treat", "intervention", "exposed"}
_EVENT_FREE_WORDS = {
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


def _label_words(label: Any) -> list[str]:
    """A label's words in lower case, without the code that Stata and SPSS files put first, as in "2. No"."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    words = re.findall(r"[^\W_]+", text.casefold()) or [""]
    return words[1:] if len(words) > 1 and words[0].isdigit() else words


def _has_text_label(labels: Sequence[Any]) -> bool:
    """Whether any of the labels is text."""
    return any(isinstance(label, str | bytes) for label in labels)


def _negates(label: Any, other: Any) -> bool:
    """Whether a label is the negation of another, as "No" is of "Yes", and "unexposed" is of "exposed"."""
    label_words, other_words = _label_words(label), _label_words(other)
    if "".join(label_words) in [prefix + "".join(other_words) for prefix in _NEGATING_PREFIXES]:
        return True
    return _contains_negation(label_words) and not _contains_negation(other_words)


def _contains_negation(words: list[str]) -> bool:
    """Whether a label's words include a word for "no"."""
    # Within a longer label, a single letter or digit is more likely a name, as in "arm F".
    return words[0] in _NO_WORDS if len(words) == 1 else any(len(word) > 1 and word in _NO_WORDS for word in words)


def _only_last_contains(labels: Sequence[Any], vocabulary: set[str]) -> bool:
    """Whether the last label, and no other, contains a word of the vocabulary."""
    *others, last = (bool(vocabulary.intersection(_label_words(label))) for label in labels)
    return last and not any(others)


def why_not_treated(labels: Sequence[Any], *, ordered: bool) -> str | None:
    """A clause that says why the last arm may not be the treated one, or None if the labels give no such reason."""
    if not _has_text_label(labels):
        return None
    if ordered:
        is_reversed = _only_last_contains(labels, _UNTREATED_WORDS) or all(
            _negates(labels[-1], other) for other in labels[:-1]
        )
        return "it is the last of the categories, though its label suggests no treatment" if is_reversed else None
    first, last = (" ".join(_label_words(label)) for label in (labels[0], labels[-1]))
    is_unambiguous = len(labels) == 2 and first in _NO_WORDS | _UNTREATED_WORDS and last in _YES_WORDS | _TREATED_WORDS
    return None if is_unambiguous else "it comes last when the labels are sorted as text"


def suggests_no_event(other: Any, event: Any, *, ordered: bool) -> bool:
    """Whether the label that was taken as the event suggests the absence of an event.

    A label such as "alive" counts only in an unordered column, since an ordered one may put survival last on purpose.
    """
    if not _has_text_label([other, event]):
        return False
    return _negates(event, other) or (not ordered and _only_last_contains([other, event], _EVENT_FREE_WORDS))


def resolve_treated_arm(strata: Strata, treated: Any, keyword: str = "treated") -> Any:
    """Return `treated`. If the user named no treated arm and the labels are ambiguous, warn and return the last arm."""
    reason = why_not_treated(strata.arms, ordered=strata.ordered)
    if treated is not None or strata.population.arm is not None or reason is None:
        return treated
    text = (
        f"This is the effect in arm {strata.arms[-1]!r} of {strata.name!r}, which was taken as the treated arm because "
        f"{reason}."
    )
    remedy = f"Name the treated arm with {keyword}=, from {strata.arms}."
    Concern(TorchcalWarning, "ambiguous_treated_arm", text, remedy).warn()
    return strata.arms[-1]
