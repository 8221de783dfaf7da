"""The data of the phylogenetic probit: a tree and a table of traits, read from files or simulated."""

import io
import random
from pathlib import Path

import dendropy
import numpy as np
import pandas as pd
from dendropy.simulate import treesim


def read_text(path: str | Path) -> str:
    data = Path(path).read_bytes()
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 (byte {error.start}). Save it as UTF-8.") from None


def read_table(path: str | Path) -> pd.DataFrame:
    """Numbers under a header, with names in the first column. An empty cell, `NA` or `?` is missing."""
    text = "\n".join(read_text(path).splitlines()).strip("\n")
    separator = max(",;\t|", key=text.partition("\n")[0].count)
    options = {"header": None, "dtype": str, "keep_default_na": False, "skipinitialspace": True}
    try:
        cells = pd.read_csv(io.StringIO(text), sep=separator, engine="python", **options)
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise ValueError(f"{path} is not a table with its header on the first line: {error}") from None
    cells = cells.map(str.strip, na_action="ignore")
    filled = cells.fillna("") != ""
    cells = cells.loc[filled.any(axis=1), filled.any(axis=0)]
    if min(cells.shape) < 2 or cells.isna().any(axis=None) or (cells.iloc[0, 1:] == "").any():
        raise ValueError(f"{path} needs a full header on its first line, and as many cells on each other line.")
    cells = pd.DataFrame(cells.iloc[1:, 1:].to_numpy(), cells.iloc[1:, 0].to_numpy(), cells.iloc[0, 1:].to_numpy())
    for names in (cells.index, cells.columns):
        if names.has_duplicates:
            raise ValueError(f"{path} names {names[names.duplicated()][0]!r} twice. Keep one.")
    table = cells.apply(pd.to_numeric, errors="coerce").astype(float)
    missing = cells.map(str.lower).isin(["", "na", "n/a", "nan", "?"])
    for row, column in np.argwhere(~np.isfinite(table) & ~missing)[:1]:
        raise ValueError(
            f"{path}: {cells.iat[row, column]!r}, for {cells.index[row]} and {cells.columns[column]}, is not a number. "
            "Write 0 or 1 for a binary trait, a decimal point, and nothing for a missing value."
        )
    return table


def read_tree(path: str | Path) -> dendropy.Tree:
    try:
        return dendropy.Tree.get(data=read_text(path), schema="newick", preserve_underscores=True)
    except dendropy.utility.error.DataParseError as error:
        raise ValueError(f"{path} is not a Newick tree: {error}") from None


def taxon_covariance(tree: dendropy.Tree, taxa: list[str]) -> np.ndarray:
    """Shared branch length over the tree's height, plus 1 for the unknown value at the root."""
    number = {name: i for i, name in enumerate(taxa)}
    if absent := sorted(set(taxa) - {leaf.taxon.label for leaf in tree.leaf_nodes() if leaf.taxon}):
        raise ValueError(f"The tree has no leaf named {absent[0]!r}. Spell the taxa alike in both files.")
    shared = np.zeros((len(taxa), len(taxa)))
    for node in tree.preorder_node_iter(lambda node: node.parent_node is not None):
        if node.edge.length is None or not 0 <= node.edge.length < np.inf:
            raise ValueError("Every branch of the tree needs a length, and none may be negative.")
        below = [number[leaf.taxon.label] for leaf in node.leaf_iter() if leaf.taxon and leaf.taxon.label in number]
        shared[np.ix_(below, below)] += node.edge.length
    return shared / shared.max() + 1


def is_binary(traits: pd.DataFrame) -> np.ndarray:
    binary = (traits.isin([0, 1]) | traits.isna()).all().to_numpy()
    for name in traits.columns[~binary & (traits.nunique() == 2) & (traits.count() > 4)]:
        raise ValueError(
            f"{name} takes two values, {sorted(traits[name].dropna().unique().tolist())}. Code them 0 and 1."
        )
    return binary


def read(
    tree: str | Path, traits: str | Path, covariance: str | Path | None
) -> tuple[np.ndarray, pd.DataFrame, np.ndarray | None]:
    """The taxa's covariance V, the traits, and their covariance Γ if there is a file for it."""
    table, gamma = read_table(traits), None
    if covariance is not None:
        gamma = read_table(covariance)
        if not set(table.columns) <= set(gamma.index) & set(gamma.columns):
            raise ValueError(f"{covariance} needs a row and a column for each of {', '.join(table.columns)}.")
        gamma = gamma.loc[table.columns, table.columns].to_numpy()
    return taxon_covariance(read_tree(tree), list(table.index)), table, gamma


def simulate(taxa: int, binary: int, continuous: int, seed: int = 1) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """As `read`: Brownian traits on a birth-death tree, thresholded, with one binary entry in 25 missing."""
    rng, count = np.random.default_rng(seed), binary + continuous
    tree = treesim.birth_death_tree(1.0, 0.0, num_extant_tips=taxa, rng=random.Random(seed))
    for leaf in tree.leaf_nodes():
        leaf.edge.length += 1.0  # no two taxa are all but the same
    names = [leaf.taxon.label for leaf in tree.leaf_nodes()]
    v, gamma = taxon_covariance(tree, names), np.corrcoef(rng.normal(size=(count, 2 * count)))
    values = np.linalg.cholesky(v) @ rng.normal(size=(taxa, count)) @ np.linalg.cholesky(gamma).T
    values[:, :binary] = np.where(rng.random((taxa, binary)) < 0.04, np.nan, values[:, :binary] > 0)
    columns = [f"binary {j + 1}" for j in range(binary)] + [f"continuous {j + 1}" for j in range(continuous)]
    return v, pd.DataFrame(values, names, columns), gamma
