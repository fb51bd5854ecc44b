"""What a survey measures, read from text or a function as a product of factors."""

import ast
import keyword
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from fastblp._errors import DataError, SpecificationError, suggestion
from fastblp._types import Floats, Integers
from fastblp.data.formulas.design import Design
from fastblp.demand.demand import Demand
from fastblp.moments.micro.pairs import read_pair

#: Text such as ``"age * mi"``, a function of a market's products and agents, or a list of those to multiply.
Quantity = str | Callable[..., Any] | Sequence[str | Callable[..., Any]]
Kind = Literal["agent", "first", "second", "cell", "function"]

_WRAPPERS: dict[str, Kind] = {"agent": "agent", "first": "first", "second": "second", "market": "cell"}
#: Columns that describe a respondent's market or group, whatever is bought.
_CELL_ROLES = {"market_ids", "group_ids", "market_sizes"}


@dataclass(frozen=True, eq=False)
class SurveyFactor:
    """Numbers by agent, by row (of the first or second choice) or by cell. ``design`` follows recovered prices."""

    kind: Kind
    values: Floats
    outside: float = 0.0
    design: Design | None = None


class Function:
    """A user's function. Its arrays are first choice × second choice × agent, with the outside good last."""

    kind: Kind = "function"

    def __init__(self, function: Callable[..., Any], reader: "SurveyReader") -> None:
        self.function, self.reader = function, reader
        self._arrays: dict[int, Floats] = {}

    def at(self, cell: int) -> Floats:
        """Axes along which it is constant have length one."""
        if cell not in self._arrays:
            self._arrays[cell] = self._call(cell)
        return self._arrays[cell]

    def _call(self, cell: int) -> Floats:
        layout = self.reader.demand.products
        products, agents = self.reader.frames(cell)
        array = np.array(self.function(products, agents), dtype=float)
        count, shape = len(products), array.shape
        name = getattr(self.function, "__name__", "given")
        place = f"In market {layout.markets[layout.cells.cell_markets[cell]]}, the function {name}"
        if array.ndim not in (2, 3) or shape[0] not in (1, len(agents)) or set(shape[1:]) - {1, count, count + 1}:
            raise SpecificationError(
                f"{place} returned the shape {shape}. It must be agents × choices ({len(agents)}, {count + 1}), with "
                f"the outside good first, or {count} without it; and a third such axis for second choices."
            )
        if not np.isfinite(array).all():
            raise DataError(f"{place} returned values that are not finite.")
        places = np.append(np.argsort(np.argsort(layout.order[layout.cells.rows_of(cell)])) + 1, 0)
        for axis in range(1, array.ndim):
            if shape[axis] == count:
                array = np.insert(array, 0, 0.0, axis=axis)
            if array.shape[axis] > 1:
                array = array.take(places, axis=axis)
        return np.ascontiguousarray(np.moveaxis(array if array.ndim == 3 else array[..., None], 0, -1))


SurveyTerm = tuple[Any, ...]


def multiply(term: SurveyTerm, kind: Kind, size: int) -> Floats:
    """The product of a term's factors of one kind."""
    product = np.ones(size)
    for factor in term:
        if factor.kind == kind:
            product *= factor.values
    return product


def outside_value(term: SurveyTerm, kind: Kind) -> float:
    return float(np.prod([factor.outside for factor in term if factor.kind == kind]))


class SurveyReader:
    """Reads quantities on one model's tables. ``recovers`` says that the prices paid depend on the parameters."""

    def __init__(self, demand: Demand, *, recovers: bool) -> None:
        self.demand, self.recovers = demand, recovers
        self.products, self.agents = demand.products, demand.agents_of(demand.products)
        self.table = table = demand.products.table
        if demand.products.groups is not None and "prices" in table:
            self.table = table.replaced({"observed_prices": table.numbers("prices")})
        self._known: dict[Any, Any] = {}
        self._frames: dict[int, tuple[pd.DataFrame, pd.DataFrame]] = {}

    def read(self, quantity: Quantity | None, label: str) -> SurveyTerm:
        if quantity is None:
            return ()
        if isinstance(quantity, str):
            return tuple(factor for piece in _pieces(quantity) for factor in self._piece(piece, label))
        if callable(quantity):
            return (self._known.setdefault(id(quantity), Function(quantity, self)),)
        return tuple(factor for entry in quantity for factor in self.read(entry, label))

    def agents_in(self, cell: int) -> slice:
        start = self.agents.agent_starts[cell]
        return slice(start, start + self.agents.agent_counts[cell])

    def agent_frame(self, chosen: slice | Integers) -> pd.DataFrame:
        """Some of the kernels' agents, with their rows of the agents table, and their nodes and weights."""
        population, table = self.demand.population, self.demand.agents
        numbers = {f"nodes{index}": nodes[chosen] for index, nodes in enumerate(population.nodes)}
        numbers["weights"] = population.weights[chosen]
        if table is None or population.rows is None:
            return pd.DataFrame(numbers)
        # Nodes and weights that are the table's own need no rewriting, which is slow.
        frame = table.frame.take(population.rows[chosen])
        changed = {name: new for name, new in numbers.items() if not np.array_equal(frame.get(name, ()), new)}
        return frame.assign(**changed) if changed else frame

    def frames(self, cell: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A cell's products in the table's order, and its agents, as copies that a user's function may edit."""
        if cell not in self._frames:
            self._frames[cell] = self._cut(cell)
        products, agents = self._frames[cell]
        return products.copy(), agents.copy()

    def _cut(self, cell: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        products = self.table.frame.iloc[np.sort(self.products.order[self.products.cells.rows_of(cell)])]
        # A function is called once, so it cannot follow recovered prices, and must not take the observed ones for them.
        hidden = [name for name in products if self.recovers and self.table.role(name) == "prices"]
        return (products.drop(columns=hidden) if hidden else products).copy(), self.agent_frame(self.agents_in(cell))

    def _piece(self, text: str, label: str) -> list[SurveyFactor]:
        is_column = text in self.table or (self.demand.agents is not None and text in self.demand.agents)
        if is_column and (keyword.iskeyword(text) or not text.isidentifier()):
            text = f"`{text}`"
        quoted: dict[str, str] = {}

        def quote(found: re.Match[str]) -> str:
            quoted[alias := f"_quoted{len(quoted)}_"] = found[1]
            return alias

        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", quote, text), mode="eval").body
        except SyntaxError:
            raise SpecificationError(
                f"In {label}, {text!r} is not an expression. Write a product such as 'age * mi', and put a name with "
                "spaces between backticks."
            ) from None
        return self._flatten(tree, None, quoted, label)

    def _flatten(self, node: ast.expr, kind: Kind | None, quoted: dict[str, str], label: str) -> list[SurveyFactor]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.BitAnd):
            return self._flatten(node.left, kind, quoted, label) + self._flatten(node.right, kind, quoted, label)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div) and _names(node.left):
            inverse = ast.BinOp(ast.Constant(1), ast.Div(), node.right)
            return self._flatten(node.left, kind, quoted, label) + self._flatten(inverse, kind, quoted, label)
        if isinstance(node, ast.Call) and len(node.args) == 1:
            function = getattr(node.func, "id", "")
            if function == "I" or function in _WRAPPERS:
                return self._flatten(node.args[0], _WRAPPERS.get(function, kind), quoted, label)
        if kind is None and (pair := read_pair(node, quoted, self.table, recovers=self.recovers)):
            return [self._known.setdefault(pair, Function(pair, self))]
        text = re.sub(r"_quoted\d+_", lambda found: f"`{quoted.get(found[0])}`", ast.unparse(node))
        key = (text.replace("`", ""), kind)
        if key not in self._known:
            self._known[key] = self._factor(text, [quoted.get(name, name) for name in _names(node)], kind, label)
        return [self._known[key]]

    def _factor(self, text: str, names: list[str], kind: Kind | None, label: str) -> SurveyFactor:
        products, agents, cells = self.products, self.demand.agents, self.products.cells
        if text in ("inside", "outside") and kind in (None, "first", "second"):
            return SurveyFactor(
                kind or "first", np.full(len(products), float(text == "inside")), float(text == "outside")
            )
        kind = (kind or self._kind(text, names, label)) if names else "cell"
        if kind == "agent":
            if agents is None or self.demand.population.rows is None:
                raise SpecificationError(f"In {label}, {text} needs a table of agents: pass agents=.")
            return SurveyFactor(kind, _design(text, agents, label).matrix[self.demand.population.rows, 0])
        design = _design(text if names else f"({text}) + 0 * shares", self.table, label)
        values = products.sort(design.matrix[:, 0])
        if kind != "cell":
            return SurveyFactor(
                kind, values, design=design if self.recovers and "prices" in design.variables[0] else None
            )
        firsts = values[cells.cell_rows[:-1]]
        products.check(values != firsts[cells.row_cells], text, f"values differ within a market, but {label} needs one")
        return SurveyFactor(kind, firsts)

    def _kind(self, text: str, names: list[str], label: str) -> Kind:
        table, agents = self.table, self.demand.agents
        if all(name in table and table.role(name) in _CELL_ROLES for name in names):
            return "cell"
        of_products = all(name in table for name in names)
        of_agents = agents is not None and all(name in agents for name in names)
        if of_products and of_agents:
            raise SpecificationError(
                f"In {label}, {text} could be the agent's or the product's. Write agent({text}) or first({text})."
            )
        if of_products or of_agents:
            return "first" if of_products else "agent"
        known = [*table.data, *(() if agents is None else agents.data)]
        for name in names:
            if name not in known:
                advice = f" {name} must be a factor by itself." if name in ("inside", "outside") else ""
                raise SpecificationError(
                    f"In {label}, {name!r} is a column of neither the products nor the agents."
                    + (advice or suggestion(name, [*known, "inside", "outside"]))
                )
        raise SpecificationError(
            f"In {label}, {text} mixes columns of the products and of the agents. Write it as a product of factors "
            "that each read one table, or pass a function of (products, agents)."
        )


def _pieces(text: str) -> list[str]:
    """The text between colons that are not quoted."""
    return [piece.strip() for piece in re.findall(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^:])+""", text)] or [""]


def _names(node: ast.AST) -> list[str]:
    """The variables of an expression, without its functions."""
    if isinstance(node, ast.Name | ast.Attribute):
        return [node.id] if isinstance(node, ast.Name) else []
    children = [*node.args, *node.keywords] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [name for child in children for name in _names(child)]


def _design(text: str, table: Any, label: str) -> Design:
    name = text.strip("`")
    if name in table and not table.is_numeric(name):
        raise SpecificationError(f"In {label}, {name} is not a number. For one of its values, write {name} == '...'.")
    design = Design(name if name in table else f"I(1.0 * ({text}))", table, label=label, constant=False)
    if len(design.names) != 1:
        raise SpecificationError(f"In {label}, {text} must be one number for each row, but it has {len(design.names)}.")
    return design
