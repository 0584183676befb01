"""Reads the text of a formula: its terms, the columns that they use, and whether they are safe to run."""

import ast
import builtins
import functools
import itertools
import keyword
import math
import re
from collections.abc import Collection, Sequence
from typing import Any

from torchcal.errors import DataError, suggest
from torchcal.runtime.signals import forgiving

# formulaic takes minutes to write out and evaluate this many terms.
_MOST_TERMS = 250_000
_POWERS = ("**", "^")
# A string, or else a name in backticks.
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_ARITHMETIC = {"log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs", "square", "power", "sign", "sin", "cos"}
_STATISTICS = {"mean", "median", "std", "var", "min", "max", "sum", "quantile"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_TRANSFORMS = {"C", "I", "Q", "bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize"}
_SAFE_NAMES = {"np", "contr", "int", "float", "bool", "str"} | _TRANSFORMS | _CONTRASTS | _ARITHMETIC
_SAFE_IN_MODULES = {
    "np": _ARITHMETIC
    | _STATISTICS
    | {"maximum", "minimum", "where", "clip", "floor", "ceil", "tanh", "pi", "percentile"},
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS"},
}
_DATE_PARTS = {"dt", "year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour", "days"}
_SAFE_ATTRIBUTES = _STATISTICS | _DATE_PARTS | {"astype", "clip", "round", "isin", "between"}
_SAFE_SYNTAX = (
    *(ast.Expression, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Call, ast.Subscript),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


@functools.lru_cache(maxsize=2)
def parse(text: str) -> Any:
    """The terms of a right side, which must not be changed."""
    import formulaic  # It takes a while to import, and most calls have no formula.

    plain, parser = _without_needless_backticks(text), _parser()
    try:
        _require_few_terms(parser.get_ast(plain))
        parsed = formulaic.Formula(plain, _parser=parser)
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"covariates={text!r} is neither a column nor a formula: {error}") from error
    if isinstance(parsed, formulaic.SimpleFormula):
        return parsed
    if hasattr(parsed, "lhs"):
        raise DataError(f"covariates={text!r} has a left side. Give only what follows '~'.")
    raise DataError(f"covariates={text!r} has several parts. Give one right side, such as 'age * sex + bs(bmi, 4)'.")


def _require_few_terms(tree: Any) -> None:
    """Count the terms of formulaic's tree before any is written out. One that is made twice counts twice."""
    nodes = [tree]
    for node in nodes:  # A long sum is too deep for recursion.
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        counts[id(node)] = _count_terms(node, [counts[id(operand)] for operand in getattr(node, "args", ())])
        if counts[id(node)] > _MOST_TERMS:
            raise DataError(
                f"The formula multiplies out to more than {_MOST_TERMS:,} terms, which is too many to write out. "
                "Use a lower power, or fewer columns in its interactions."
            )


def _count_terms(node: Any, operands: list[int]) -> int:
    """The most terms that a node can give, if its operands give so many."""
    match node.operator.symbol if operands else None, operands:
        case ":", [left, right]:
            return left * right
        case "*", [left, right]:
            return left + right + left * right
        case "-", [left, _]:
            return left
        case symbol, [base, _] if symbol in _POWERS:
            most = min(base, _exponent(node.args[1]), _MOST_TERMS.bit_length())  # A higher power is over the limit too.
            return sum(math.comb(base, size) for size in range(1, most + 1))
    return sum(operands) or 1


def _exponent(written: Any) -> int:
    if not str(written).isdecimal() or not int(str(written)):
        raise ValueError("A power must be a whole number, 1 or more.")
    return int(str(written))


def _power(base: Any, exponent: Any) -> Any:
    """The terms of `base ** exponent`, in formulaic's order. It would try every sequence of terms, not every set."""
    from formulaic.parser.types import Term

    terms = list(base)
    most = min(len(terms), _exponent(next(iter(exponent))))
    sets = (chosen for size in range(1, most + 1) for chosen in itertools.combinations(range(len(terms)), size))
    ordered = sorted(sets, key=lambda chosen: chosen[:1] * (most - len(chosen)) + chosen)
    return type(base)(Term(factor for place in chosen for factor in terms[place].factors) for chosen in ordered)


@functools.cache
def _parser() -> Any:
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import Operator

    parser = DefaultFormulaParser()
    table = parser.operator_resolver.operator_table
    for symbol in _POWERS:
        precedence = table[symbol][0].precedence
        table[symbol] = [Operator(symbol, arity=2, precedence=precedence, associativity="right", to_terms=_power)]
    return parser


def _without_needless_backticks(text: str) -> str:
    """formulaic would put the backticks of `a` round every other "a" in its term too, as in abs(`a`)."""

    def unquoted(found: re.Match[str]) -> str:
        name = found[2] or ""
        needless = name.isidentifier() and not keyword.iskeyword(name) and name in text.replace(found[0], "")
        return name if needless else found[0]

    return _QUOTED.sub(unquoted, text) if "(" in text or "{" in text else text


def expand_dot(text: str, free: Sequence[str], columns: Collection[str]) -> tuple[str, list[str]]:
    """Write out `.` as the sum of the `free` columns. Also returns those of them that the text doesn't name."""
    from formulaic.parser.algos.tokenize import tokenize

    tokens = []
    with forgiving(Exception):  # `parse` will say what is wrong.
        tokens = list(tokenize(text))
    dots = [token.source_start for token in tokens if token.token == "." and text[token.source_start] == "."]
    if not dots:
        return text, []
    if not free or any("`" in name or not name for name in free):
        cause = "a column whose name is empty or has a backtick. Rename it" if free else "no columns. Leave it out"
        raise DataError(f"In covariates={text!r}, '.' stands for {cause}.")
    pieces = [text[start + 1 : stop] for start, stop in zip([-1, *dots], [*dots, len(text)], strict=True)]
    # A misspelt name after a minus would take nothing away, and nothing else would ever look it up.
    named = formula_variables("1".join(pieces), columns)
    for name in [token.token for token in tokens if token.kind.value == "name" and token.token != "."]:
        if name not in columns:
            raise DataError(f"covariates names {name!r}, which is not a column of the data.{suggest(name, columns)}")
    everything = "(" + " + ".join(f"`{name}`" for name in free) + ")"
    return everything.join(pieces), [name for name in free if name not in named]


def column_of(node: ast.AST) -> str | None:
    """The column that a node of a `syntax_tree` stands for, if it stands for one."""
    if isinstance(node, ast.Call) and _is_named(node.func, "Q") and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


def columns_in(tree: ast.AST) -> list[str]:
    """The columns that a `syntax_tree` reads."""
    return list(dict.fromkeys(name for node in ast.walk(tree) if (name := column_of(node)) is not None))


def syntax_tree(factor: Any, columns: Collection[str]) -> ast.expr:
    """A factor as Python, with each column written `Q("name")`, so that none can be taken for a function."""
    if factor.eval_method.value == "lookup":
        return _quoted(factor.expr)
    quoted = _QUOTED.sub(lambda m: m[1] or f"Q({m[2]!r})", factor.expr)
    tree = ast.parse(quoted, mode="eval").body
    return _ColumnMarker(_other_names(tree, columns)).visit(tree)


def _quoted(name: str) -> ast.expr:
    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])


def _is_named(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Name) and node.id in names


def _other_names(tree: ast.AST, columns: Collection[str]) -> set[ast.AST]:
    """The nodes that name a function, a module, a type or a local variable, and not a column."""
    from formulaic.transforms import TRANSFORMS

    nodes = list(ast.walk(tree))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    found: set[ast.AST] = {node for node in nodes if _is_named(node, *local)}
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in _SAFE_IN_MODULES:
            if node.value.id not in columns or hasattr(TRANSFORMS[node.value.id], node.attr):
                found.add(node.value)
        elif isinstance(node, ast.Call):
            found.add(node.func)
            method = node.func.attr if isinstance(node.func, ast.Attribute) else None
            passed = [*node.args[0 if method else 1 :], *(keyword.value for keyword in node.keywords)]
            for name in passed:  # Such as the int of astype(int), or the Sum of C(site, Sum).
                known = isinstance(name, ast.Name) and (name.id in TRANSFORMS or hasattr(builtins, name.id))
                if known and (method == "astype" or ast.unparse(name) not in columns):
                    found.add(name)
    return found


class _ColumnMarker(ast.NodeTransformer):
    def __init__(self, others: set[ast.AST]) -> None:
        self.others = others

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node in self.others else _quoted(node.id)


def _trees(text: str, columns: Collection[str]) -> list[ast.expr]:
    factors = {id(factor): factor for term in parse(text) for factor in term.factors}
    return [syntax_tree(factor, columns) for factor in factors.values()]


def formula_variables(text: str, columns: Collection[str]) -> list[str]:
    """The names of the columns that a formula reads. The data has the `columns`."""
    return list(dict.fromkeys(name for tree in _trees(text, columns) for name in columns_in(tree)))


def declared_categorical(text: str) -> set[str]:
    """The columns that a formula wraps in `C()`."""
    calls = [node for tree in _trees(text, ()) for node in ast.walk(tree) if isinstance(node, ast.Call)]
    wrapped = [column_of(call.args[0]) for call in calls if _is_named(call.func, "C") and call.args]
    return {name for name in wrapped if name is not None}


def is_safe(tree: ast.AST) -> bool:
    """Whether a `syntax_tree` holds nothing but arithmetic, simple statistics and the usual transforms."""
    return all(map(_is_safe_node, ast.walk(tree)))


def _is_safe_node(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        owner = node.value.id if isinstance(node.value, ast.Name) else None
        return node.attr in (_SAFE_ATTRIBUTES if owner is None else _SAFE_IN_MODULES.get(owner, ()))
    return node.id in _SAFE_NAMES if isinstance(node, ast.Name) else isinstance(node, _SAFE_SYNTAX)
