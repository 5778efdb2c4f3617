"""Abaqus and CalculiX input files, with the surfaces and placed instances that meshio drops."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.abaqus.cards import FLATTEN, Card, Deck
from parfem.mesh.formats.abaqus.elements import (
    element_layout,
    element_rows,
    fills_no_space,
    is_shell,
)
from parfem.mesh.formats.abaqus.sides import Sides
from parfem.mesh.formats.contents import Contents, Group, Numbering, joined
from parfem.mesh.formats.decoding import whole
from parfem.mesh.formats.frames import axes_through, rotate
from parfem.parallel.errors import InputError


class _Items:
    """The nodes or the elements of one scope, which are indexed from `start` in the mesh."""

    def __init__(self, numbers: NDArray, start: int, numbering: Numbering) -> None:
        self.numbers, self.start, self.numbering = numbers, start, numbering

    def indices(self, numbers: NDArray) -> NDArray[np.int64]:
        return self.start + self.numbering.indices(numbers)


@dataclass
class _Scope:
    """An instance, or the model around the instances. Each numbers and names its own things."""

    name: str
    cards: list[Card]
    placement: Card | None = None
    items: dict[str, _Items] = field(default_factory=dict)  # by "NSET" or "ELSET"
    sets: dict[tuple[str, str], list[NDArray]] = field(default_factory=dict)  # by kind and name
    spellings: dict[str, str] = field(default_factory=dict)

    def extend(self, kind: str, name: str, members: NDArray) -> None:
        self.spellings.setdefault(kind + name.upper(), name)
        self.sets.setdefault((kind, name.upper()), []).append(members)


def read(path: Path) -> Contents:
    return _Model(Deck(path)).contents


def _scopes(cards: list[Card]) -> list[_Scope]:
    model, instances = _Scope("", []), []
    parts: dict[str, list[Card]] = {}
    target = model.cards
    for card in cards:
        if card.keyword == "PART":
            target = parts[card.required("NAME").upper()] = []
        elif card.keyword == "INSTANCE":
            if card.required("PART").upper() not in parts:
                raise card.error(f"names the part {card.options['PART']!r}, which is not defined")
            target = list(parts[card.options["PART"].upper()])
            instances.append(_Scope(card.required("NAME"), target, card))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            target = model.cards
        else:
            target.append(card)
    if target is not model.cards:
        raise InputError("a *PART or *INSTANCE has no end; the file is cut short, so copy it again")
    return [*(instances or [_Scope(name, held) for name, held in parts.items()]), model]


class _Model:
    def __init__(self, deck: Deck) -> None:
        scopes = _scopes(deck.cards)
        self._instances = {scope.name.upper(): scope for scope in scopes[:-1]}
        self.contents = contents = Contents(np.zeros((0, 3)), has_beams=True)
        contents.warnings += deck.warnings.values()
        types = (c.options.get("TYPE", "") for c in deck.cards if c.keyword == "ELEMENT")
        self._tdim = max(
            (k.dim for k in map(element_layout, map(str.upper, types)) if k), default=0
        )
        self._shells: set[int] = set()
        self._left_out: list[NDArray] = []
        self._noticed: set[str] = set()
        for scope in scopes:
            self._add_nodes(scope)
            self._add_elements(scope)
        self._sides = Sides(contents, self._shells)
        for scope in scopes:
            for card in scope.cards:
                if card.keyword in ("NSET", "ELSET"):
                    self._add_set(scope, card)
                elif card.keyword == "SURFACE":
                    self._add_surface(scope, card)
        self._add_groups(scopes)

    def _add_nodes(self, scope: _Scope) -> None:
        start, sets = len(self.contents.points), []
        numbers, points, origin, axes = [], [np.zeros((0, 3))], np.zeros(3), np.eye(3)
        for card in scope.cards:
            if card.keyword == "SYSTEM":
                origin, axes = _system(card)
            elif card.keyword == "NODE":
                if card.choice("SYSTEM", "RECTANGULAR") != "RECTANGULAR":
                    raise card.error(f"with SYSTEM={card.options['SYSTEM']} {FLATTEN}")
                rows = card.table(4)
                numbers.append(whole(rows[:, 0]))
                points.append(origin + rows[:, 1:] @ axes)
                if "NSET" in card.options:
                    sets.append((card.required("NSET"), numbers[-1]))
        placed = np.concatenate(points)
        if scope.placement:
            moves = scope.placement.table(7)
            if len(moves):
                placed += moves[0, :3]
            if len(moves) > 1:
                placed = rotate(placed, moves[1, :3], moves[1, 3:6], moves[1, 6])
        self.contents.points = np.concatenate([self.contents.points, placed])
        listed = joined(numbers)
        nodes = scope.items["NSET"] = _Items(listed, start, Numbering(listed, "node", placed))
        for name, members in sets:
            scope.extend("NSET", name, nodes.indices(members))

    def _add_elements(self, scope: _Scope) -> None:
        start, numbers = self.contents.element_count, []
        for card in (card for card in scope.cards if card.keyword == "ELEMENT"):
            name, added = card.required("TYPE").upper(), joined([])
            if "OFFSET" in card.options:
                raise card.error(f"with OFFSET {FLATTEN}")
            if kind := element_layout(name):
                rows, surplus = element_rows(card, kind.size)
                # A beam may name one more node, which turns its section.
                if surplus and kind.dim > 1:
                    self._notice(card, f"entries after the {kind.size} nodes of a {name} are")
                if is_shell(name) and len(rows):
                    self._shells.add(self.contents.element_count)
                indices = scope.items["NSET"].indices(rows[:, 1:])
                if (kind.dim, kind.size) == (1, 3):
                    indices = indices[:, [0, 2, 1]]  # the middle node is listed in the middle
                added = self.contents.add(kind, indices, rows[:, 0])
                numbers.append(rows[:, 0])
            elif fills_no_space(name, card, self._tdim):
                self._left_out.append(np.array([int(row[0]) for row in card.rows()], dtype=int))
                self._notice(card, f"elements of type {name} are")
            else:
                raise card.error(f"type {name} is not supported; use continuum elements")
            if "ELSET" in card.options:
                scope.extend("ELSET", card.required("ELSET"), added)
        listed, contents, centres = joined(numbers), self.contents, None
        if len(np.unique(listed)) < len(listed):
            own = (block for block in contents.blocks if block.start >= start)
            centres = np.concatenate([contents.points[block.nodes].mean(axis=1) for block in own])
        scope.items["ELSET"] = _Items(listed, start, Numbering(listed, "element", centres))

    def _notice(self, card: Card, subject: str) -> None:
        if subject not in self._noticed:
            self._noticed.add(subject)
            self.contents.notices.append(f"{card.where}: {subject} left out")

    def _add_set(self, scope: _Scope, card: Card) -> None:
        kind, source = card.keyword, scope
        if instance := card.options.get("INSTANCE"):
            if instance.upper() not in self._instances:
                raise card.error(f"names the instance {instance!r}, which is not defined")
            source = self._instances[instance.upper()]
        items, words = source.items[kind], [word for row in card.rows() for word in row]
        if "GENERATE" in card.options:
            chosen = np.zeros(len(items.numbers), dtype=bool)
            for first, last, step in whole(card.table(3)).tolist():
                if (last := last or first) < first or step < 0:
                    raise card.error(
                        f"cannot count from {first} to {last}; write first, last, step"
                    )
                in_step = (items.numbers - first) % (step or 1) == 0
                chosen |= (first <= items.numbers) & (items.numbers <= last) & in_step
            members = items.indices(items.numbers[chosen])
        elif kind == "NSET" and "ELSET" in card.options:
            elements = self._members(source, "ELSET", [card.required("ELSET")], card)
            held = self.contents.by_block(elements)
            nodes = [b.nodes[elements[places] - b.start].ravel() for b, places in held]
            members = joined([*nodes, self._members(source, kind, words, card)])
        else:
            members = self._members(source, kind, words, card)
        scope.extend(kind, card.required(kind), members)

    def _members(self, scope: _Scope, kind: str, words: list[str], card: Card) -> NDArray:
        """What numbers and names of sets stand for. Either may follow INSTANCE and a dot."""
        found, numbers = [], defaultdict(list)
        for word in words:
            owner, (instance, dot, rest) = scope, word.upper().partition(".")
            if dot and instance in self._instances and (kind, word.upper()) not in scope.sets:
                owner, word = self._instances[instance], rest
            if word.isdigit():
                numbers[owner.name].append(int(word))
            elif (kind, word.upper()) in owner.sets:
                found += owner.sets[kind, word.upper()]
            else:
                raise card.error(f"uses {word!r}, but no {kind} of that name comes before it")
        for name, listed in numbers.items():
            items = self._instances.get(name.upper(), scope).items[kind]
            places = items.numbering.find(np.array(listed))
            found.append(items.start + places[places >= 0])
            unknown = np.unique(np.array(listed)[places < 0])
            if len(unknown) and kind == "ELSET":
                unknown = np.setdiff1d(unknown, joined(self._left_out))
            if len(unknown):
                self.contents.warnings.append(
                    f"{card.where}: *{card.keyword} lists {len(unknown)} numbers that are not "
                    f"defined, such as {unknown[0]}; they are left out"
                )
        return np.unique(joined(found))

    def _add_surface(self, scope: _Scope, card: Card) -> None:
        name, rows = card.required("NAME"), card.rows()
        kind = card.choice("TYPE", "ELEMENT", "NODE")
        if "COMBINE" in card.options:
            kind = card.choice("COMBINE", "UNION")
        if kind == "NODE":
            nodes = self._members(scope, "NSET", [row[0] for row in rows], card)
            scope.extend("NODE SURFACE", name, nodes)
        elif kind == "UNION":
            united = self._members(scope, "SURFACE", [w for row in rows for w in row], card)
            scope.extend("SURFACE", name, united)
        elif kind == "ELEMENT" and "CROP" not in card.options:
            by_label = defaultdict(list)
            for row in rows:
                by_label["".join(row[1:2]).upper()].append(row[0])
            for label, words in by_label.items():
                elements = self._members(scope, "ELSET", words, card)
                scope.extend("SURFACE", name, self._sides.add(elements, label, card))
        else:
            self.contents.notices.append(
                f"{card.where}: surface {name!r} is left out, as it lists no faces or nodes"
            )

    def _add_groups(self, scopes: list[_Scope]) -> None:
        """An instance's set is called INSTANCE.NAME if NAME alone could mean another."""
        uses = Counter(key for scope in scopes for key in scope.sets)
        for scope in scopes:
            for (kind, key), members in scope.sets.items():
                name = scope.spellings[kind + key]
                if scope.name and uses[kind, key] > 1:
                    name = f"{scope.name}.{name}"
                if kind == "NODE SURFACE" and ("NSET", key) in uses:
                    name = f"{name}-surface"
                of_nodes = kind in ("NSET", "NODE SURFACE")
                self.contents.groups.append(Group(name, None, joined(members), of_nodes))


def _system(card: Card) -> tuple[NDArray, NDArray]:
    """The origin and axes for the nodes that follow."""
    rows = card.table(6)
    origin = rows[0, :3] if len(rows) else np.zeros(3)
    if not len(rows) or len(card.rows()[0]) <= 3:
        return origin, np.eye(3)
    along = rows[0, 3:] - origin
    if len(rows) > 1:
        return origin, axes_through(along, rows[1, :3] - origin)
    return origin, axes_through(along * [1, 1, 0], np.cross([0, 0, 1], along))
