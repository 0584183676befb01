"""The right side of a formula, evaluated by formulaic."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from torchcal.data.formula.syntax import is_safe, parse, syntax_tree
from torchcal.data.frames.names import Origin
from torchcal.errors import DataError
from torchcal.runtime.memory import require_memory

if TYPE_CHECKING:
    from torchcal.data.formula.factors import Factor

# formulaic keeps its columns by name, so two with one name would become one. It is therefore given each factor under
# a number between these characters, which Unicode leaves unassigned.
_ALIAS = "\ufdd0{}\ufdd1"
# A matrix is built from its nonzeros if they are under this share of it, and it has more entries than this.
_SPARSE_SHARE, _SPARSE_SIZE = 0.1, 1 << 21


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, and the columns that its knots, levels and statistics were learned from.

    Attributes:
        trusted: False for a formula that came from a file. A formula is code, so such a one is evaluated only if it
            holds nothing but arithmetic, simple statistics and the usual transforms.
        coded: Whether categoricals are coded against an intercept, as the formula says. If not, each level is a dummy.
    """

    text: str
    basis: pd.DataFrame
    trusted: bool = True
    coded: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    @cached_property
    def _terms(self) -> list[Any]:
        """The terms but for the constant."""
        return [term for term in parse(self.text) if term.degree]

    @cached_property
    def _factors(self) -> dict[str, "Factor"]:
        from torchcal.data.formula.factors import Factor  # It imports formulaic, which takes a while.

        written = {f.expr: f for term in self._terms for f in term.factors if f.eval_method.value != "literal"}
        trees = {text: syntax_tree(factor, self.basis.columns) for text, factor in written.items()}
        for text, tree in trees.items():
            if not self.trusted and not is_safe(tree):
                raise DataError(
                    f"The saved formula holds the code {text!r}, and code from a file is never run. "
                    "Fit again, or compute that term as a column before fitting."
                )
        return {text: Factor(text, tree, self.basis) for text, tree in trees.items()}

    @property
    def names_coding(self) -> bool:
        """Whether it gives some categorical a reference level or contrasts, as `C(site, Sum)` does."""
        return any(factor.names_coding for factor in self._factors.values())

    @property
    def has_intercept(self) -> bool:
        """Whether it leaves the intercept in."""
        return len(parse(self.text)) > len(self._terms)

    @cached_property
    def _aliases(self) -> dict[str, str]:
        return {text: _ALIAS.format(number) for number, text in enumerate(self._factors)}

    @cached_property
    def _spec(self) -> Any:
        from formulaic import SimpleFormula
        from formulaic.parser import types

        widths = {text: factor.width for text, factor in self._factors.items()}
        width = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self._terms)
        counts = {text: factor.nonzeros for text, factor in self._factors.items()}
        nonzeros = sum(math.prod(counts.get(factor.expr, 1) for factor in term.factors) for term in self._terms)
        sparse = nonzeros < _SPARSE_SHARE * width and width * len(self.basis) > _SPARSE_SIZE
        size = int(48 * nonzeros * len(self.basis)) + 2_000 * width if sparse else 16 * width * len(self.basis)
        what = f"The formula in covariates, with {width:,} columns,"
        require_memory(size, torch.device("cpu"), what, "Use fewer interactions.")

        def renamed(factor: Any) -> Any:
            alias = self._aliases.get(factor.expr)
            return factor if alias is None else types.Factor(alias, eval_method="lookup")

        terms = [types.Term(map(renamed, term.factors)) for term in self._terms]
        whole = SimpleFormula([*parse("1"), *terms] if self.coded else terms, _ordering="none")
        options = {"ensure_full_rank": self.coded, "na_action": "ignore", "output": "sparse" if sparse else "numpy"}
        spec = self._multiply(whole, self.basis, **options).model_spec
        return spec.subset(terms, ordering="none") if self.coded else spec

    def _multiply(self, spec: Any, frame: pd.DataFrame, **options: Any) -> Any:
        """Evaluate the factors, and have formulaic encode them and take their products."""
        fitted = frame.equals(self.basis)
        values = {
            self._aliases[text]: factor.evaluate(frame) if fitted else factor.for_new_rows(frame)
            for text, factor in self._factors.items()
        }
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(pd.DataFrame(index=frame.index), context=values, **options)
        except Exception as error:
            raise DataError(
                f"covariates={self.text!r} can't be evaluated: {self._restored([str(error)])[0]}"
            ) from error

    def _restored(self, texts: list[str]) -> list[str]:
        written, alias = list(self._factors), _ALIAS.format(r"(\d+)")
        texts = [re.sub(rf"({alias}\[)T\.", r"\1", text) for text in texts] if self.coded else texts
        return [re.sub(alias, lambda found: written[int(found[1])], text) for text in texts]

    @property
    def origins(self) -> list[Origin]:
        """One for each of the formula's columns."""
        found = []
        for term, columns in zip(self._terms, self._spec.term_indices.values(), strict=True) if self._terms else ():
            texts = [factor.expr for factor in term.factors if factor.expr in self._factors]
            several = sum(self._factors[text].width > 1 for text in texts)
            found += [Origin(":".join(texts), k if several else None, several > 1) for k in range(len(columns))]
        return found

    def apply(self, frame: pd.DataFrame) -> tuple[np.ndarray | scipy.sparse.csc_array, list[str]]:
        """The formula's columns, without an intercept, and their names. If they are mostly zeros, they are sparse."""
        names = self._restored(self._spec.column_names) if self._terms else []
        if not names or not len(frame):
            return np.zeros((len(frame), len(names))), names
        made = self._multiply(self._spec, frame)
        if self._spec.output == "sparse":
            matrix = scipy.sparse.csc_array(made.__wrapped__, dtype=np.float64)
            bad = matrix.tocoo().col[~np.isfinite(matrix.data)]
        else:
            matrix = np.asarray(made, dtype=np.float64)
            bad = (~np.isfinite(matrix)).nonzero()[1]
        if len(bad):
            raise DataError(
                f"The formula's term {names[bad.min()]!r} is NaN or infinite in {(bad == bad.min()).sum():,} rows. "
                "Change it, or drop those rows."
            )
        return matrix, names
