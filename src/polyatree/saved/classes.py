"""The only classes of this package that a file can hold, under names that outlive any move or renaming."""

import dataclasses
from functools import cache
from importlib import import_module
from typing import Any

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
    "tree": "trees.summary:Tree",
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
        return kind(**fields)  # type: ignore[operator]
    if hidden := [field for field in fields if hasattr(kind, field)]:
        raise ValueError(f"a {name} cannot have a field {hidden[0]!r}")
    estimator = kind()
    vars(estimator).update(fields)
    return estimator
