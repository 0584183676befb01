"""Escapes users' text for LaTeX, including the labels that the package maketables reads from a result."""

from typing import Any

from torchcal.errors import DataError

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # At the start of a row, LaTeX would read a star as part of the line break before it.
    | {"*": "{*}"}
    # maketables would read a colon as an interaction, and brackets as a level of a categorical.
    | {character: rf"\symbol{{{ord(character)}}}" for character in ":[]"}
)


def escape_latex(value: Any) -> Any:
    """Escape the text of a fit, of estimates or of a string, so that LaTeX prints it as it is.

    The package maketables writes labels into a LaTeX table unchanged, so a `%` in an arm's label would cut its row
    short. Pass `escape_latex(fit)` to `maketables.ETable` in place of `fit`.

    Args:
        value: A fit, an `Estimates`, or a string such as a caption.

    Returns:
        For a string, the escaped string. Otherwise an object for `maketables.ETable`, in which the names of the terms
        and of the outcome are escaped.

    Raises:
        DataError: If `value` is neither a string nor a result that maketables can show.
    """
    if isinstance(value, str):
        return value.translate(_ESCAPES).replace("C(", "C{}(")  # maketables would read C( as a formula's function.
    if not hasattr(value, "__maketables_coef_table__"):
        raise DataError(
            f"escape_latex got a {type(value).__name__}. Give it a string or Estimates, such as fit.att(). For a data "
            "frame, use torchcal.Table(frame).to_latex()."
        )
    return _EscapedResult(value)


class _EscapedResult:
    """The maketables interface of a result, with its labels escaped."""

    def __init__(self, result: Any) -> None:
        self.__maketables_coef_table__ = result.__maketables_coef_table__.rename(index=escape_latex)
        self.__maketables_depvar__ = escape_latex(str(result.__maketables_depvar__))
        self.__maketables_stat__ = result.__maketables_stat__
        self.__maketables_default_stat_keys__ = result.__maketables_default_stat_keys__
        self.__maketables_vcov_info__ = result.__maketables_vcov_info__
