"""Sources without ids: detections that lie together on the sky are one source.

The sky is matched in zones of declination, one at a time. The rows within the match radius above a
zone are matched with it too. Such a row is thus in a group in each of two zones, which shows that
those groups are one source. Until the sources are numbered, a group is known by its first row.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from selfcal_cli.catalogue.chunks import Chunk, row_starts
from selfcal_cli.errors import InputError
from selfcal_cli.model import sphere
from selfcal_cli.model.arrays import Floats, Ints
from selfcal_cli.storage.partitions import Backend, Store, Stored
from selfcal_cli.storage.shuffle import Shipment, balanced_edges, received

MAX_PAIRS = 30_000_000
ZONE_ROWS = 500_000


class _MatchedZone(NamedTuple):
    to_chunks: Shipment  # the group of each of the zone's own rows
    groups: Ints
    border_rows: Ints  # those that are matched in a neighbouring zone too
    border_groups: Ints  # their groups in this one


def match_sources(backend: Backend, chunks: Sequence[Chunk], radius: float) -> list[Stored[Ints]]:
    """Give each chunk's rows the numbers of their sources, or -1 if they are not usable.

    Sources are numbered in the order in which they first appear. `radius` is in arcsec.
    """
    store, starts = backend.store, row_starts(chunks)
    edges = _zone_edges(chunks, radius / 3600)
    to_zones = list(backend.run(_send_to_zones, chunks, edges, radius / 3600, store))
    numbers = range(len(edges) + 1)
    zones = list(backend.run(_match_zone, numbers, to_zones, edges, radius, starts, store))
    for shipment in to_zones:
        shipment.stored.discard()
    groups, sources = _join_zones(zones)
    to_chunks = [zone.to_chunks for zone in zones]
    numbers = range(len(chunks))
    ids = list(backend.run(_store_ids, numbers, to_chunks, starts, groups, sources, store))
    for shipment in to_chunks:
        shipment.stored.discard()
    return ids


def _zone_edges(chunks: Sequence[Chunk], margin: float) -> Floats:
    """Choose declinations that are so far apart that no row is matched in three zones."""
    usable = [chunk.usable for chunk in chunks]
    samples = [chunk.sample["dec"] for chunk in chunks]
    edges = balanced_edges(samples, usable, math.ceil(sum(usable) / ZONE_ROWS))
    return np.unique(np.round(edges / (2 * margin))) * (2 * margin)


def _send_to_zones(chunk: Chunk, edges: Floats, margin: float, store: Store) -> Shipment:
    rows = chunk.rows.get()
    usable = np.flatnonzero(rows["reason"] == 0)
    dec = rows["dec"][usable]
    if (np.abs(dec) > 90).any():
        raise InputError("table.columns.dec: has values beyond 90 degrees; map another column")
    zone = edges.searchsorted(dec, "right")
    zone_below = edges.searchsorted(dec - margin, "right")
    on_border = zone_below < zone
    index = np.concatenate([usable, usable[on_border]])
    destination = np.concatenate([zone, zone_below[on_border]])
    sent = {"ra": rows["ra"][index], "dec": rows["dec"][index], "row": chunk.start + index}
    return Shipment.of(sent, destination, len(edges) + 1, store)


def _match_zone(
    zone: int, to_zones: list[Shipment], edges: Floats, radius: float, starts: Ints, store: Store
) -> _MatchedZone:
    rows = received(to_zones, zone)
    row, dec = rows["row"], rows["dec"]
    component = match(rows["ra"], dec, radius) if len(row) else np.zeros(0, int)
    first_rows = np.full(component.max(initial=-1) + 1, starts[-1])
    np.minimum.at(first_rows, component, row)
    group = first_rows[component]
    home_zone = edges.searchsorted(dec, "right")
    on_border = edges.searchsorted(dec - radius / 3600, "right") < home_zone
    chunks = len(starts) - 1
    chunk = np.where(home_zone == zone, starts.searchsorted(row, "right") - 1, chunks)
    to_chunks = Shipment.of({"row": row, "group": group}, chunk, chunks, store)
    return _MatchedZone(to_chunks, first_rows, row[on_border], group[on_border])


def _join_zones(zones: list[_MatchedZone]) -> tuple[Ints, Ints]:
    """Return all the groups, sorted, and the number of each one's source."""
    groups = np.unique(np.concatenate([zone.groups for zone in zones]))
    border_rows = np.concatenate([zone.border_rows for zone in zones])
    border_groups = np.concatenate([zone.border_groups for zone in zones])
    # Each such row is listed twice, so sorting by row pairs up its two groups.
    pairs = groups.searchsorted(border_groups[np.argsort(border_rows, kind="stable")])
    return groups, _components(pairs.reshape(-1, 2), len(groups))


def _store_ids(
    chunk: int, to_chunks: list[Shipment], starts: Ints, groups: Ints, sources: Ints, store: Store
) -> Stored[Ints]:
    rows = received(to_chunks, chunk)
    ids = np.full(starts[chunk + 1] - starts[chunk], -1)
    ids[rows["row"] - starts[chunk]] = sources[groups.searchsorted(rows["group"])]
    return store.put(ids)


def match(ra: Floats, dec: Floats, radius: float) -> Ints:
    """Number the groups of positions (degrees) that steps of at most `radius` arcsec connect."""
    points, chord = sphere.unit_vectors(ra, dec), sphere.chord(radius)
    index = np.arange(len(points))
    tree = KDTree(points)
    if _count_pairs(tree, chord) > MAX_PAIRS:
        # Pairs grow as the square of the visits. One point stands for all in a small cell.
        cells = np.floor(points / (chord / 8))
        _, first, index = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        tree = KDTree(points[first])
        if _count_pairs(tree, chord) > MAX_PAIRS:
            raise InputError(
                f"table.match_radius: {radius:g} arcsec links more than {MAX_PAIRS:,} pairs of "
                "rows; use a smaller radius, or give the sources ids"
            )
    pairs = tree.query_pairs(chord, output_type="ndarray")
    return _components(pairs, tree.n)[index.ravel()]


def _components(pairs: Ints, count: int) -> Ints:
    """Number the connected components of a graph of `count` nodes. `pairs` has shape (edges, 2)."""
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def _count_pairs(tree: KDTree, distance: float) -> int:
    return int(tree.count_neighbors(tree, distance) - tree.n) // 2
