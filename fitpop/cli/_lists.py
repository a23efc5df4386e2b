"""The commands that list what ships with fitpop."""

import inspect
import sys
from typing import Annotated, Any

import typer

import fitpop as fp
from fitpop._core.errors import SettingError, require_known
from fitpop.cli._messages import showable
from fitpop.cli._options import Json, option


def studies(
    name: Annotated[str | None, typer.Argument(help="Print this study's file.")] = None,
    json: Json = False,
) -> None:
    """List the bundled studies, or print one to start your own from."""
    from fitpop.study import bundled, read_toml

    files = bundled()
    if name is not None:
        require_known("bundled study", [name], files)
        files = {name: files[name]}
        if not json:
            print(showable(files[name].read_text("utf-8"), sys.stdout), end="")
            return
    rows = []
    for key, file in files.items():
        tables = read_toml(file)
        data = "downloaded once, or --data" if "url" in tables["data"] else "bundled"
        rows.append({"name": key, "title": tables["title"], "data": data, "file": str(file)})
    hint = "Run one with `fitpop report NAME`. `fitpop studies NAME` prints its file."
    _output("studies", rows, ["name", "title", "data"], hint, json)


def models(
    name: Annotated[str | None, typer.Argument(help="Describe this model.")] = None,
    latex: Annotated[bool, option("Print the equations of a model or a study as LaTeX.")] = False,
    json: Json = False,
) -> None:
    """List the catalogue of models, or describe one."""
    from fitpop.study import Study, chosen

    catalogue = fp.models.catalogue()
    if latex:
        if name is None:
            raise SettingError(
                "--latex needs a model or a study, as in `fitpop models sir --latex`."
            )
        print(showable(Study.open(name, None, False, catalogue).model.to_latex(), sys.stdout))
        return
    rows = []
    for key in catalogue if name is None else [chosen("model", name, catalogue)]:
        model, about = catalogue[key](), inspect.getdoc(catalogue[key]) or ""
        row = {"name": key, "about": about.split("\n\n")[0].replace("\n", " ")}
        declared = ("states", "parameters", "flows", "equations", "derived")
        example = vars(model.example) if model.example else None
        rows.append(row | {part: getattr(model, part) for part in declared} | {"example": example})
        if name is not None and not json:
            from fitpop.cli._terminal import say, show

            say(about)
            show(model._summary())
            say(f"Run it with `fitpop simulate {key}`.")
            return
    hint = "`fitpop models NAME` gives the equations, and `fitpop simulate NAME` runs them."
    _output("models", rows, ["name", "states", "parameters", "about"], hint, json)


def _output(what: str, rows: list[dict[str, Any]], shown: list[str], hint: str, json: bool) -> None:
    import pandas as pd

    from fitpop._core.display import Summary
    from fitpop.cli._json import print_json
    from fitpop.cli._terminal import show

    if json:
        print_json({what: rows})
        return
    table = pd.DataFrame(rows)[shown].map(lambda c: c if isinstance(c, str) else ", ".join(c))
    show(Summary(f"The {what} that come with fitpop", (table,), (hint,)))
