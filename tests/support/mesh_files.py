"""Small mesh files of every format, written for the tests, and ways to look at what is read."""

import itertools
import struct

import h5py
import numpy as np
from mpi4py import MPI

from parfem.mesh.measuring.summary import summarise
from parfem.mesh.read import read_file
from parfem.parallel.agreement import on_root

# A 2 by 1 plate. Nodes 1 to 3 lie along the bottom and 4 to 6 along the top.
PLATE = [(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 1, 0), (1, 1, 0), (2, 1, 0)]
TRIANGLES = [(1, 2, 5), (1, 5, 4), (2, 3, 6), (2, 6, 5)]
CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
GMSH_DIMENSIONS = {15: 0, 1: 1, 8: 1, 2: 2, 3: 2, 9: 2, 16: 2}


def put(path, content, comm=MPI.COMM_SELF):
    data = content.encode() if isinstance(content, str) else content
    on_root(comm, lambda: path.write_bytes(data))
    return path


def describe(path, comm=MPI.COMM_SELF):
    return summarise(read_file(path, comm))


def sizes(summary, key="boundaries", size="measure"):
    return {part["name"] or part["id"]: part[size] for part in summary[key]}


def middles(corners, words):
    """The corners, and then the mean of the corners that each word spells."""
    corners = np.array(corners, dtype=float)
    return [*corners, *(corners[list(map(int, word))].mean(axis=0) for word in words.split())]


def text(*rows, between=" "):
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def gmsh(nodes, elements, names=(), version="2.2", binary=False):
    """`elements` holds (type, physical groups, nodes), and `names` (dimension, group, name)."""
    nodes = nodes if isinstance(nodes, dict) else dict(enumerate(nodes, 1))

    def record(codes, *values):
        return struct.pack("<" + codes, *values) if binary else text(values).encode()

    def section(name, body):
        return f"${name}\n".encode() + body + b"\n" * binary + f"$End{name}\n".encode()

    data = section("MeshFormat", f"{version} {int(binary)} 8\n".encode() + b"\1\0\0\0" * binary)
    if names:
        lines = text([len(names)], *((dim, number, f'"{name}"') for dim, number, name in names))
        data += b"$PhysicalNames\n" + lines.encode() + b"$EndPhysicalNames\n"
    if version == "2.2":
        body = b"".join(record("i3d", number, *point) for number, point in nodes.items())
        data += section("Nodes", b"%d\n" % len(nodes) + body)
        copies = [(kind, g, held) for kind, groups, held in elements for g in groups or [0]]
        body = b""
        for number, (kind, group, held) in enumerate(copies, 1):
            head = (kind, 1, 2, number) if binary else (number, kind, 2)
            body += record(f"{6 + len(held)}i", *head, group, 1, *held)
        return data + section("Elements", b"%d\n" % len(copies) + body)
    # Each element is an entity of its own.
    entities = sorted((GMSH_DIMENSIONS.get(e[0], 3), tag, e) for tag, e in enumerate(elements, 1))
    body = record("4Q", *(sum(entity[0] == dim for entity in entities) for dim in range(4)))
    blocks = record("4Q", len(elements), len(elements), 1, len(elements))
    for dim, tag, (kind, groups, held) in entities:
        box = [0] * (6 if dim else 3)
        body += record(f"i{len(box)}dQ{len(groups)}i", tag, *box, len(groups), *groups)
        body += record("Q", 0) if dim else b""
        blocks += record("3iQ", dim, tag, kind, 1) + record(f"{1 + len(held)}Q", tag, *held)
    points = record("4Q", 1, len(nodes), min(nodes), max(nodes))
    points += record("3iQ", 2, 1, 0, len(nodes)) + record(f"{len(nodes)}Q", *nodes)
    points += b"".join(record("3d", *point) for point in nodes.values())
    return data + section("Entities", body) + section("Nodes", points) + section("Elements", blocks)


def gmsh_plate(**form):
    """Regions and boundaries overlap, and one boundary is interior."""
    elements = [
        *((2, [1, 3] if i < 2 else [2, 3], cell) for i, cell in enumerate(TRIANGLES)),
        (1, [1, 2], (1, 4)),
        (1, [2], (1, 2)),
        (1, [5], (2, 5)),
        (1, [], (3, 6)),
        (15, [9], (6,)),
    ]
    names = [(2, 1, "côté gauche"), (2, 3, "both"), (1, 1, "inlet"), (1, 5, "joint"), (0, 9, "pin")]
    return gmsh(PLATE, elements, names, **form)


def lattice(count, dim=2):
    """The nodes of a unit square or cube by their numbers from 1, and its quadrilaterals or
    hexahedra."""
    steps = list(itertools.product(range(count + 1), repeat=dim))
    numbers = {step: number for number, step in enumerate(steps, 1)}
    nodes = {n: (*(i / count for i in step), 0)[:3] for step, n in numbers.items()}
    cells = [
        [numbers[tuple(np.add(origin, corner[:dim]))] for corner in CUBE[: 2**dim]]
        for origin in itertools.product(range(count), repeat=dim)
    ]
    return nodes, cells


def halves(quadrilaterals):
    return [half for a, b, c, d in quadrilaterals for half in ((a, b, c), (a, c, d))]


def abaqus(nodes, kind, cells, more=""):
    nodes = nodes if isinstance(nodes, dict) else dict(enumerate(nodes, 1))
    points = text(*((number, *point) for number, point in nodes.items()), between=", ")
    elements = text(*((number, *cell) for number, cell in enumerate(cells, 1)), between=", ")
    return f"*Node\n{points}*Element, type={kind}\n{elements}{more}"


def exodus(path, points, kind, cells, side_sets, version=2):
    """One block "body" (7) and a node set (9). `side_sets` gives (element, side) pairs by name."""

    def names(*words):
        return np.array(words, dtype="S32").view("S1").reshape(len(words), 32)

    variables = {
        "coord": np.array(points, dtype=float).T,
        "connect1": np.array(cells, dtype="i4"),
        "eb_prop1": np.array([7], dtype="i4"),
        "eb_names": names("body"),
        "ns_prop1": np.array([9], dtype="i4"),
        "node_ns1": np.array([1, 2], dtype="i4"),
        "ss_prop1": np.arange(len(side_sets), dtype="i4") + 101,
        "ss_names": names(*side_sets),
    }
    for index, pairs in enumerate(side_sets.values(), 1):
        variables[f"elem_ss{index}"], variables[f"side_ss{index}"] = np.array(pairs, dtype="i4").T
    if version != 4:
        return put(path, _classic_netcdf(variables, kind, version))
    with h5py.File(path, "w") as file:
        file.update(variables)
        file["connect1"].attrs["elem_type"] = np.bytes_(kind)
    return path


def _classic_netcdf(variables, kind, version):
    def count(value):
        return value.to_bytes(8 if version == 5 else 4, "big")

    def word(value):
        return count(len(value)) + value.encode() + b"\0" * (-len(value) % 4)

    def tag(value):
        return value.to_bytes(4, "big")

    lengths = sorted({length for values in variables.values() for length in values.shape})
    header = b"CDF" + bytes([version]) + count(0) + tag(10) + count(len(lengths))
    header += b"".join(word(f"n{length}") + count(length) for length in lengths)
    header += tag(0) + count(0) + tag(11) + count(len(variables))
    start, body = 2400, b""
    for name, values in variables.items():
        data = values.astype(values.dtype.newbyteorder(">")).tobytes()
        header += word(name) + count(values.ndim)
        header += b"".join(count(lengths.index(length)) for length in values.shape)
        header += tag(12) + count(1) + word("elem_type") + tag(2) + word(kind)
        header += tag({"S": 2, "i": 4, "f": 6}[values.dtype.kind]) + count(len(data))
        header += (start + len(body)).to_bytes(4 if version == 1 else 8, "big")
        body += data
    assert len(header) <= start
    return header.ljust(start, b"\0") + body


def med_plate(path):
    with h5py.File(path, "w") as file:
        step = file.create_group("ENS_MAA/plate/-0000000000000000001-0000000000000000001")
        tables = {
            "NOE/COO": (np.array(PLATE, dtype=float), [1, 0, 0, 1, 0, 0]),
            "MAI/TR3/NOD": (np.array(TRIANGLES), [-1, -1, -2, -2]),
            "MAI/SE2/NOD": (np.array([(1, 2), (2, 3), (3, 6)]), [-3, -3, 0]),
        }
        for name, (values, families) in tables.items():
            step[name] = values.T.ravel()
            step[name].attrs["NBR"] = len(values)
            step[name[:-3] + "FAM"] = families
        groups = {-1: ["pièce", "both"], -2: ["both"], -3: ["floor"], 1: ["left"]}
        for number, names in groups.items():
            family = file.create_group(f"FAS/plate/{'NOEUD' if number > 0 else 'ELEME'}/F{number}")
            family.attrs["NUM"] = number
            padded = b"".join(name.encode().ljust(80) for name in names)
            family["GRO/NOM"] = np.frombuffer(padded, dtype="i1").reshape(-1, 80)
    return path


ABAQUS_PLATE = abaqus(
    PLATE,
    "CPS3",
    TRIANGLES,
    """** a comment
*Elset, elset="left half", generate
1, 2, 1
*Nset, nset=Floor
1, 2,
3
*Surface, name=Outlet
3, S2
""",
)
MEDIT_PLATE = (
    "MeshVersionFormatted 1\n# a comment\nDimension\n2\nVertices 6\n"
    + text(*((x, y / 10, 0) for x, y, _ in PLATE))
    + "Triangles\n4\n"
    + text(*((*cell, 1 + index // 2) for index, cell in enumerate(TRIANGLES)))
    + "Edges\n2\n1 2 7\n2 3 7\nRequiredEdges\n1\n1\nEnd\n"
)
NASTRAN_PLATE = """SOL 101
CEND
BEGIN BULK
$ small, large and free fields
GRID    1               0.      0.      0.
GRID    2               10.-1   0.      0.
GRID*   3                               2.0D0           0.              *G3
*G3     0.
GRID,4,,0.,1.,0.
GRID,5,,.1+1,1.
CORD2C  8               2.      0.      0.      2.      0.      1.      +
+       3.      0.      0.
GRID,6,8,1.,90.,0.
CQUAD4  1       10      1       2       5       4
CTRIA3,2,20,2,3,6
CTRIA3\t3\t20\t2\t6\t5
CBAR    4       30      1       4       0.      0.      1.
ENDDATA
"""
DOLFIN_PLATE = (
    '<?xml version="1.0"?>\n<dolfin>\n<mesh celltype="triangle" dim="2">\n<vertices size="6">\n'
    + "".join(f'<vertex index="{i}" x="{x}" y="{y}"/>\n' for i, (x, y, _) in enumerate(PLATE))
    + '</vertices>\n<cells size="4">\n'
    + "".join(
        f'<triangle index="{i}" v0="{a - 1}" v1="{b - 1}" v2="{c - 1}"/>\n'
        for i, (a, b, c) in enumerate(TRIANGLES)
    )
    + """</cells>
<domains>
<mesh_value_collection type="uint" dim="2" size="2">
<value cell_index="0" local_entity="0" value="3"/>
<value cell_index="1" local_entity="0" value="0"/>
</mesh_value_collection>
<mesh_value_collection type="uint" dim="1" size="2">
<value cell_index="1" local_entity="1" value="4"/>
<value cell_index="0" local_entity="2" value="18446744073709551615"/>
</mesh_value_collection>
</domains>
</mesh>
</dolfin>
"""
)
XDMF_PLATE = f"""<Xdmf Version="3.0"><Domain><Grid>
<Geometry GeometryType="XYZ"><DataItem Dimensions="6 3">
{text(*PLATE)}</DataItem></Geometry>
<Topology TopologyType="Mixed"><DataItem DataType="Int" Dimensions="17">
5 0 1 4 3
4 1 2 5
4 1 5 4
2 2 0 3
</DataItem></Topology>
<Attribute Name="tags" Center="Cell"><DataItem DataType="Int" Dimensions="4">
1 2 2 6
</DataItem></Attribute>
</Grid></Domain></Xdmf>
"""
