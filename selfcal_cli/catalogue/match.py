"""Sources without ids: detections that lie together on the sky are one source.

The sky is matched in zones of declination. The rows just above a zone are matched with it too, and
so tell which groups go on in the next.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from selfcal_cli.catalogue.chunks import Slab
from selfcal_cli.errors import InputError
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.storage.partitions import Backend, Store, Stored
from selfcal_cli.storage.shuffle import Shipment, collected, dividers

MAX_PAIRS = 30_000_000
ZONE_ROWS = 500_000


def matched(backend: Backend, slabs: Sequence[Slab], radius: float) -> list[Stored[Ints]]:
    """Each slab's sources, numbered in the order in which they first appear; -1 if not usable."""
    good, margin = [int(slab.reasons[0]) for slab in slabs], radius / 3600
    samples = [slab.sample["dec"] for slab in slabs]
    edges = dividers(samples, good, math.ceil(sum(good) / ZONE_ROWS))
    edges = np.unique(np.round(edges / (2 * margin))) * (2 * margin)  # wider apart than the margin
    starts = np.cumsum([0, *map(len, slabs)])
    items = list(zip(slabs, starts.tolist(), strict=False))
    by_zone = list(backend.run(_into_zones, items, edges, margin, backend.store))
    zones = range(len(edges) + 1)
    found = list(backend.run(_match_zone, zones, by_zone, edges, radius, starts, backend.store))
    for box in by_zone:
        box.stored.discard()

    # A group is named by its first row. Two names are one source if they share a row.
    names = np.unique(np.concatenate([names for _, names, _ in found]))
    row, name = np.hstack([shared for _, _, shared in found])
    order = np.argsort(row, kind="stable")
    pairs = names.searchsorted(name[order]).reshape(-1, 2).T
    graph = coo_array((np.ones(pairs.shape[1], bool), pairs), shape=(len(names),) * 2)
    sources = connected_components(graph, directed=False)[1]
    by_slab = [box for box, _, _ in found]
    ids = list(
        backend.run(_numbered, range(len(slabs)), by_slab, starts, names, sources, backend.store)
    )
    for box in by_slab:
        box.stored.discard()
    return ids


def _into_zones(item: tuple[Slab, int], edges: Floats, margin: float, store: Store) -> Shipment:
    slab, start = item
    rows = slab.rows.get()
    good = np.flatnonzero(rows["reason"] == 0)
    dec = rows["dec"][good]
    if (np.abs(dec) > 90).any():
        raise InputError("table.columns.dec: has values beyond 90 degrees; map another column")
    zone, below = edges.searchsorted(dec, "right"), edges.searchsorted(dec - margin, "right")
    index = np.concatenate([good, good[below < zone]])
    found = {"ra": rows["ra"][index], "dec": rows["dec"][index], "row": start + index}
    return Shipment.of(found, np.concatenate([zone, below[below < zone]]), len(edges) + 1, store)


def _match_zone(
    zone: int, by_zone: list[Shipment], edges: Floats, radius: float, starts: Ints, store: Store
) -> tuple[Shipment, Ints, Ints]:
    """Its own rows' groups by slab, all its groups, and the groups of rows in two zones."""
    rows = collected(by_zone, zone)
    row, dec = rows["row"], rows["dec"]
    group = match(rows["ra"], dec, radius) if len(row) else row
    names = np.full(group.max(initial=-1) + 1, starts[-1])
    np.minimum.at(names, group, row)
    own = edges.searchsorted(dec, "right")
    shared = edges.searchsorted(dec - radius / 3600, "right") < own
    slab = np.where(own == zone, starts.searchsorted(row, "right") - 1, len(starts) - 1)
    box = Shipment.of({"row": row, "name": names[group]}, slab, len(starts) - 1, store)
    return box, names, np.array([row[shared], names[group[shared]]])


def _numbered(
    slab: int, by_slab: list[Shipment], starts: Ints, names: Ints, sources: Ints, store: Store
) -> Stored[Ints]:
    rows, ids = collected(by_slab, slab), np.full(starts[slab + 1] - starts[slab], -1)
    ids[rows["row"] - starts[slab]] = sources[names.searchsorted(rows["name"])]
    return store.put(ids)


def match(ra: Floats, dec: Floats, radius: float) -> Ints:
    """Number the groups of positions (degrees) that steps of at most `radius` arcsec connect."""
    lon, lat = np.radians(ra), np.radians(dec)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    chord = 2 * np.sin(np.radians(radius / 3600) / 2)
    index = np.arange(len(points))
    tree = KDTree(points)
    if _pairs(tree, chord) > MAX_PAIRS:
        # Pairs grow as the square of the visits. One point stands for all in a small cell.
        cells = np.floor(points / (chord / 8))
        _, first, index = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        tree = KDTree(points[first])
        if _pairs(tree, chord) > MAX_PAIRS:
            raise InputError(
                f"table.match_radius: {radius:g} arcsec links more than {MAX_PAIRS:,} pairs of "
                "rows; use a smaller radius, or give the sources ids"
            )
    pairs = tree.query_pairs(chord, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), shape=(tree.n, tree.n))
    return np.asarray(connected_components(graph, directed=False)[1][index.ravel()])


def _pairs(tree: KDTree, distance: float) -> int:
    return int(tree.count_neighbors(tree, distance) - tree.n) // 2
