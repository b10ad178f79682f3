"""The only classes of this package that a file can hold, under names that outlive any move or renaming."""

import dataclasses
from functools import cache
from importlib import import_module
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

RESULTS = {
    "clustering": "tasks.cluster.clustering:Clustering",
    "comparison": "tasks.compare.result:Comparison",
    "conditional density": "tasks.conditional.estimator:ConditionalDensity",
    "density": "tasks.density.estimator:Density",
    "hierarchical density": "tasks.hierarchy.estimator:HierarchicalDensity",
    "independence": "tasks.conditional.independence:IndependenceResult",
    "infinite tree": "tasks.infinite.estimator:InfiniteTree",
    "infinite tree classifier": "tasks.infinite.classifier:InfiniteTreeClassifier",
}
CLASSES = RESULTS | {
    # Options
    "adaptive model": "models.adaptive:AdaptiveTree",
    "classic model": "models.classic:ClassicTree",
    "hierarchical model": "models.hierarchical:HierarchicalTree",
    "optional model": "models.optional:OptionalTree",
    "scanning model": "models.scanning:ScanningTree",
    "boosting engine": "engines.boosting.engine:Boosting",
    "branching engine": "engines.branching:Branching",
    "exact engine": "engines.exact:Exact",
    "forest engine": "engines.forest:Forest",
    "smc engine": "engines.smc:SMC",
    "partition": "engines.partition:Partition",
    # Columns
    "cube": "columns.cube:Cube",
    "category scale": "columns.categories:CategoryScale",
    "constant scale": "columns.categories:ConstantScale",
    "linear scale": "columns.linear:LinearScale",
    "number scale": "columns.numeric:NumberScale",
    "rank scale": "columns.ranks:RankScale",
    "curve": "columns.curve:Curve",
    "tail": "columns.curve:Tail",
    "lattice": "columns.grain:Lattice",
    "atoms": "engines.base:Atoms",
    # Trees
    "graph": "trees.graph:Graph",
    "mixture": "trees.mixture:Mixture",
    "posterior": "trees.posterior:Posterior",
    "splits": "models.base:Splits",
    "tree": "tasks.tree:Tree",
    "warp": "trees.warp:Warp",
    # Comparisons
    "design": "tasks.compare.design:Design",
    "findings": "tasks.compare.findings:Findings",
    "region": "tasks.compare.regions:Region",
    # Densities
    "tree law": "tasks.density.laws:TreeLaw",
    "flow law": "tasks.density.laws:FlowLaw",
    "flows": "engines.boosting.flow:Flows",
    "whitening": "engines.boosting.whitening:Whitening",
    # Conditional densities
    "sample": "engines.base:Sample",
    "blocks": "tasks.conditional.blocks:Blocks",
    "box graph": "tasks.conditional.graph:BoxGraph",
    "members": "tasks.conditional.graph:Members",
    "centring": "tasks.conditional.centring:Centring",
    "conditional posterior": "tasks.conditional.posterior:ConditionalPosterior",
    "conditional prior": "tasks.conditional.posterior:Prior",
    "problem": "tasks.conditional.posterior:Problem",
    "forecast": "tasks.conditional.forecast:Forecast",
    "predictive": "tasks.conditional.predictive:Predictive",
    "grove": "tasks.conditional.predictive:Grove",
    "responses": "tasks.conditional.counting:Responses",
    "regression": "tasks.conditional.regression:Regression",
    "regression trees": "tasks.conditional.regression:_Trees",
    "trend": "tasks.conditional.trend:Trend",
    "trend encoding": "tasks.conditional.trend:_Encoding",
    "trend standard": "tasks.conditional.trend:_Standard",
    # Related samples
    "moments": "models.hierarchical:Moments",
    "pool": "tasks.hierarchy.pool:Pool",
    "study": "tasks.hierarchy.study:Study",
    # Infinite trees
    "domain": "tasks.infinite.domain:Domain",
    "trie": "tasks.infinite.trie:Trie",
    "trie prior": "tasks.infinite.evidence:Prior",
}
_NAMES = {f"polyatree.{home}": name for name, home in CLASSES.items()}


def name_of(value: object) -> str | None:
    """The listed name of a value's own class. A subclass has none."""
    return _NAMES.get(f"{type(value).__module__}:{type(value).__qualname__}")


@cache
def find_class(name: str) -> type:
    module, attribute = CLASSES[name].split(":")
    return getattr(import_module(f"polyatree.{module}"), attribute)


def fields_of(value: Any) -> dict[str, Any]:
    """The state of a named tuple, a dataclass or an estimator."""
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {name: item for name, item in vars(value).items() if name != "_metadata_request"}


def build(name: str, fields: dict[str, Any]) -> Any:
    """Undo `fields_of`. Options go through the checks of their constructors."""
    if name not in CLASSES:
        raise ValueError(f"it holds an unknown class {name!r}")
    kind: Any = find_class(name)
    if issubclass(kind, tuple) or dataclasses.is_dataclass(kind):
        hints = _hints(name)
        if fields.keys() != hints.keys() or not all(_fits(fields[field], hints[field]) for field in hints):
            raise ValueError(f"a {name} has the wrong fields")
        return kind(**fields)
    if hidden := [field for field in fields if hasattr(kind, field)]:
        raise ValueError(f"a {name} cannot have a field {hidden[0]!r}")
    estimator = kind()
    vars(estimator).update(fields)
    return estimator


@cache
def _hints(name: str) -> dict[str, Any]:
    return get_type_hints(find_class(name))


def _fits(value: Any, hint: Any) -> bool:
    """Whether a value has this package's classes where its annotation has them. Other types all pass."""
    origin, options = get_origin(hint), get_args(hint)
    if origin in (UnionType, Union):
        return any(_fits(value, option) for option in options)
    if origin is list or (origin is tuple and options[-1] is ...):
        return isinstance(value, list | tuple) and all(_fits(item, options[0]) for item in value)
    if hint is NoneType or getattr(hint, "__module__", "").startswith("polyatree."):
        return isinstance(value, hint)
    return True
