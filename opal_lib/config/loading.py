"""Read a campaign file into a design, with errors that name the key."""

import codecs
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from opal_lib.config.consistency import check_design
from opal_lib.config.schema import Design
from opal_lib.config.sections import EstimandSettings
from opal_lib.core.errors import OpalError, suggestion
from opal_lib.labels.base import Label


def parse_design(settings: Design | Mapping[str, Any], source: str = "The design") -> Design:
    if isinstance(settings, Design):
        return settings
    try:
        design = Design.model_validate(settings)
    except ValidationError as error:
        problems = dict(_explain(problem) for problem in reversed(error.errors()))
        sentences = [text if text[-1] in ".?" else f"{text}." for text in problems.values()]
        raise OpalError(f"{source}: {' '.join(reversed(sentences))}") from None
    try:
        check_design(design)
    except (OpalError, ValueError) as error:
        raise OpalError(f"{source}: {error}" + "." * (str(error)[-1] not in ".?")) from None
    return design


def _explain(problem: Mapping[str, Any]) -> tuple[str, str]:
    """The key that a validation problem is about, and the problem in words."""
    section: Any = Design
    path: list[str] = []
    for part in problem["loc"]:
        # What follows a plain key only says which member of a union failed.
        if not isinstance(part, str) or not _is_section(section):
            continue
        path.append(part)
        fields = {field.alias or name: field for name, field in section.model_fields.items()}
        if part not in fields:
            key = ".".join(path)
            return key, f"{key} is not a known key.{suggestion(part, fields)}"
        repeated = {"estimand": EstimandSettings, "label": Label}
        section = (section is Design and repeated.get(part)) or fields[part].annotation
    key = ".".join(path)
    if problem["type"] == "missing":
        return key, f"{key} is required"
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
        return key, f"{key}: {reason}" if key else reason
    if problem["type"] == "string_pattern_mismatch":
        return key, f"{key} may hold only letters, digits, spaces, '.', '-' and '_'"
    if problem["type"] == "model_type":
        return key, f"{key} must be a table, written [{key}]"
    return key, f"{key} = {problem['input']!r}: {problem['msg'].replace('Input ', 'it ')}"


def _is_section(annotation: object) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


@dataclass(frozen=True)
class CampaignFile:
    """A design, and the file that its relative paths start from."""

    path: Path
    design: Design

    @classmethod
    def read(cls, path: str | Path) -> "CampaignFile":
        path = Path(path)
        try:
            data = path.read_bytes()
        except OSError as error:
            raise OpalError(
                f"Cannot read the campaign file {path}: {error.strerror}. "
                "`opal init POOL` writes one."
            ) from error
        utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            settings = tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
        except UnicodeDecodeError as error:
            raise OpalError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
        except tomllib.TOMLDecodeError as error:
            hint = " In a path, write / for each backslash." if b":\\" in data else ""
            raise OpalError(f"{path} is not valid TOML: {error}.{hint}") from error
        design = parse_design({"name": path.stem} | settings, str(path))
        if design.pool.path is None:
            raise OpalError(f"{path}: pool.path is required.")
        return cls(path.resolve(), design)

    @property
    def folder(self) -> Path:
        return self.path.parent

    def store_location(self, override: str | Path | None = None) -> str:
        """The default store is under the working directory: the file's folder may be read-only."""
        if override is None and self.design.store:
            return resolve(self.design.store, self.folder)
        default = Path("campaigns", self.design.name)
        # Run from another folder, a campaign must not start a second time.
        begun = [f for f in (Path.cwd(), self.folder) if (f / default / "ledger").is_dir()]
        return resolve(str(override or default), begun[0] if begun and not override else None)


def resolve(location: str, folder: Path | None) -> str:
    """A URL as it is, or a path made absolute from `folder`."""
    if "://" in location:
        return location
    return str(((folder or Path.cwd()) / Path(location).expanduser()).resolve())


def design_and_folder(given: str | Path | Mapping[str, Any]) -> tuple[Design, Path | None]:
    """A design from a campaign file's path, or from its keys."""
    if isinstance(given, str | Path):
        file = CampaignFile.read(given)
        return file.design, file.folder
    return parse_design(given), None
