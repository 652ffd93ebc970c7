"""import-linter checks the direction of imports. This checks what rooms read from each other."""

import ast
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "numpyro_simba"


def private_names(tree):
    """The names with a leading underscore that a file defines, and those it reads from outside."""
    defined, read = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else read).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("numpyro_simba"):
            read.update(alias.name for alias in node.names)
    return [{n for n in each if n[0] == "_" and n[-1] != "_"} for each in (defined, read)]


def test_no_room_reads_the_private_names_of_another():
    defined, read = defaultdict(set), defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        room = path.relative_to(PACKAGE).parts[0]
        own, used = private_names(ast.parse(path.read_text("utf-8")))
        defined[room] |= own
        read[room] |= used
    assert "_dynamics" in defined["hmm"] & read["hmm"]
    anywhere = set().union(*defined.values())
    foreign = {room: (names & anywhere) - defined[room] for room, names in read.items()}
    assert not {room: names for room, names in foreign.items() if names}
