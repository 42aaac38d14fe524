"""Formulas over the columns of a sheet. Formulaic parses and codes them, and no other file knows it."""

import ast
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import import_extra
from .._names.names import listed

# A formula is saved with its fit, and runs when that scores new samples. So it may call only these, NumPy's
# elementwise functions and formulaic's codings, or a fit from a stranger could run any program.
_FUNCTIONS = frozenset(
    {"C", "I", "Treatment", "Poly", "Sum", "Helmert", "Diff"}
    | {"bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"}
    | {"log", "log2", "log10", "exp", "exp2", "exp10"}
)
_CODINGS = ("treatment", "SAS", "sum", "helmert", "diff", "poly")
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)

Table = Mapping[str, list[Any]]


class Factor(NamedTuple):
    """A name or a call, of which a term is a product."""

    text: str
    names: tuple[str, ...]  # The columns that it reads.
    is_name: bool


def _is_function(node: ast.AST) -> bool:
    match node:
        case ast.Name(name):
            return name in _FUNCTIONS
        case ast.Attribute(ast.Name("np"), name):
            return isinstance(getattr(np, name, None), np.ufunc)
        case ast.Attribute(ast.Name("contr"), name):
            return name in _CODINGS
    return False


def _names_in(node: ast.AST) -> list[str]:
    """Return the columns that an expression reads. Refuse all but arithmetic and the known functions."""
    match node:
        case ast.Name(name):
            return [name]
        case ast.Attribute() if _is_function(node):
            return []
        case ast.Call(function, arguments, keywords) if _is_function(function):
            parts: Sequence[ast.AST] = [*arguments, *keywords]
        case _ if isinstance(node, (*_ARITHMETIC, *_OPERATORS)):
            parts = list(ast.iter_child_nodes(node))
        case _:
            raise ValueError(
                f"A formula cannot hold {ast.unparse(node)!r}. It takes arithmetic, NumPy's elementwise "
                f"functions and {listed(sorted(_FUNCTIONS), 25)}. Put anything else in a column of the sheet."
            )
    return [name for part in parts for name in _names_in(part)]


def _factor(parsed: Any) -> Factor:
    from formulaic.utils.code import sanitize_variable_names

    if parsed.eval_method.value == "lookup":
        return Factor(parsed.expr, (parsed.expr,), is_name=True)
    quoted: dict[str, str] = {}  # For each name in backticks, the identifier that stands for it.
    expression = ast.parse(sanitize_variable_names(parsed.expr, {}, quoted), mode="eval").body
    names = (quoted.get(name, name) for name in _names_in(expression))
    return Factor(parsed.expr, tuple(dict.fromkeys(names)), is_name=False)


def _parsed(text: str) -> list[Any]:
    """Return formulaic's terms, without the intercept, which every model here has."""
    formulaic = import_extra("formulaic", "formulas")
    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(str(error).splitlines()[0]) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("Write only the right-hand side of one formula.")
    return [term for term in parsed if term.degree]


def terms_of(text: str) -> list[list[Factor]]:
    """Return the factors of each term. Nothing is evaluated."""
    return [[_factor(factor) for factor in term.factors] for term in _parsed(text)]


def names_read(terms: list[list[Factor]]) -> list[str]:
    """Return each column that these terms read, once."""
    return list(dict.fromkeys(name for term in terms for factor in term for name in factor.names))


def _plain(value: Any) -> Any:
    """Return what a transform has learnt in a form whose `repr` can be read back as a literal."""
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return np.array(value["array"]) if "array" in value else {key: _restored(v) for key, v in value.items()}


def _frame(table: Table, levels: Mapping[str, Sequence[Any]]) -> Any:
    """Numbers stay numbers, also where they are labels, so that a call such as `log(dose)` can use them."""
    import pandas as pd

    frame = pd.DataFrame(table)
    for name in table.keys() & levels.keys():
        if not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = pd.Categorical(table[name], list(dict.fromkeys([*levels[name], *table[name]])))
    return frame


def _model_matrix(terms: list[Any], frame: Any, levels: Mapping[str, Any], transforms: dict[str, Any]) -> Any:
    """Code the terms in their order, each with only the columns that those before it leave to add."""
    import formulaic
    from formulaic.parser import types

    labels = types.Factor.Kind.CATEGORICAL

    def declared(factor: Any) -> Any:
        kind = labels if factor.expr in levels else None
        return types.Factor(factor.expr, eval_method=factor.eval_method, kind=kind)

    intercept = types.Term([types.Factor("1", eval_method="literal")])
    typed = dict.fromkeys(types.Term(map(declared, term.factors)) for term in terms)
    specification = formulaic.ModelSpec(
        formula=formulaic.SimpleFormula([intercept, *typed], _ordering="none"),
        na_action="ignore",
        transform_state=transforms,
        encoder_state={text: (labels, {"categories": list(own)}) for text, own in levels.items()},
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            return specification.get_model_matrix(frame, context={})
        except formulaic.errors.DataMismatchWarning as error:
            known = {text: list(own) for text, own in levels.items()}
            raise ValueError(f"There are labels that the fit has not seen. It has {known}.") from error
        except formulaic.errors.FormulaicError as error:
            raise ValueError(str(error)) from error


class Formula(NamedTuple):
    """A formula with what it has learnt from the training samples. It holds only text, and can be saved."""

    text: str
    learnt: str  # A literal: the levels of each factor of labels, and such things as a spline's knots.

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        return names_read(terms_of(self.text))

    @property
    def label_names(self) -> list[str]:
        """Those of them that it reads as labels."""
        levels = ast.literal_eval(self.learnt)["levels"]
        return names_read(
            [[factor for factor in term if factor.text in levels] for term in terms_of(self.text)]
        )

    def coded(self, table: Table) -> dict[str, list[float]]:
        """Return the columns of the model, without the intercept."""
        learnt = _restored(ast.literal_eval(self.learnt))
        frame = _frame({name: table[name] for name in self.names}, {})
        matrix = _model_matrix(_parsed(self.text), frame, learnt["levels"], learnt["transforms"])
        return _numbers(matrix, range(1, matrix.shape[1]))


def _numbers(matrix: Any, places: Sequence[int]) -> dict[str, list[float]]:
    return {matrix.columns[place]: matrix.iloc[:, place].astype(float).tolist() for place in places}


def learn_formula(
    text: str, table: Table, levels: Mapping[str, Sequence[Any]], after: str | Sequence[str] = ()
) -> tuple[Formula, dict[str, list[float]]]:
    """Return the formula, and its columns for the training samples.

    Args:
        text: A formula whose `terms_of` have been read.
        table: The columns that it and `after` read.
        levels: For each column of labels, those in their order.
        after: The covariates, as a formula or as names. An interaction leaves out what they hold, as in R.
    """
    from formulaic.parser import types

    own = _parsed(text)
    if isinstance(after, str):
        earlier = _parsed(after)
    else:
        earlier = [types.Term([types.Factor(name, eval_method="lookup")]) for name in after]
    bare = {factor.expr for term in (*earlier, *own) for factor in term.factors}
    named = {name: own_levels for name, own_levels in levels.items() if name in bare}
    matrix = _model_matrix([*earlier, *own], _frame(table, levels), named, {})

    found = matrix.model_spec
    learnt = {
        "levels": {
            factor: state["categories"]
            for factor, (_, state) in found.encoder_state.items()
            if "categories" in state
        },
        "transforms": found.transform_state,
    }
    places = [place for term in own for place in found.term_indices[term]]
    return Formula(text, repr(_plain(learnt))), _numbers(matrix, places)
