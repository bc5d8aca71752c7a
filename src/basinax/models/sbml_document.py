"""Opens an SBML document safely, and refuses by name whatever is not an ODE."""

import itertools
import re
from typing import Any
from xml.parsers import expat

from ..errors import InputError
from . import limits

_DRAWING = r"http://www\.sbml\.org/sbml/level\d/version\d/(?:layout|render)/"
_MOST_ARGUMENTS = 5000  # of one MathML operator, which libSBML nests and then walks by recursion


def read_document(text: str) -> Any:
    """A libSBML document whose model has nothing that Basinax would silently drop."""
    try:
        import libsbml
    except ImportError:
        raise InputError(
            "Reading SBML needs python-libsbml. Install Basinax with the extra `sbml`."
        ) from None
    # The text is decoded already, whatever its declaration says.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    document = libsbml.readSBMLFromString(_screened(text))
    model = document.getModel()
    for error in map(document.getError, range(document.getNumErrors())):
        spoils = error.getCategory() in (libsbml.LIBSBML_CAT_XML, libsbml.LIBSBML_CAT_MATHML_CONSISTENCY)
        dropped = error.getErrorId() in (libsbml.UnrecognizedElement, libsbml.NotSchemaConformant)
        if (error.isError() or error.isFatal()) and (spoils or dropped or model is None):
            raise InputError(
                f"Line {error.getLine()}: {error.getShortMessage()}. {error.getMessage().strip().splitlines()[-1]}"
            )
    if model is None:
        raise InputError("The file holds no SBML model.")
    refused = {
        "algebraic rules": [rule for rule in model.getListOfRules() if rule.isAlgebraic()],
        "fast reactions": [r for r in model.getListOfReactions() if r.isSetFast() and r.getFast()],
    }
    for feature, found in refused.items():
        if found:
            raise InputError(f"Line {found[0].getLine()}: Basinax does not support {feature}.")
    return document


def _screened(text: str) -> str:
    """One cheap pass, before libSBML sees anything: no entities, no required package, and within the limits.

    Packages that only draw the model are cut out, with any flaw that they have. Lines keep their numbers.
    """
    data, cuts, drawing = text.encode(errors="replace"), [0], 0
    parser, children, elements = expat.ParserCreate(namespace_separator=" "), [0], 0

    def refuse(cause: str) -> None:
        raise InputError(f"Line {parser.CurrentLineNumber}: {cause}")

    def opened(tag: str, attributes: dict[str, str]) -> None:
        nonlocal elements, drawing
        ends_cut()
        if not drawing and re.match(_DRAWING, tag):
            cuts.append(parser.CurrentByteIndex)
            drawing = len(children)
        elements += 1
        children[-1] += "MathML" in tag
        children.append(0)
        if len(children) > 2 * limits.NESTING:
            refuse(f"The XML is nested more than {2 * limits.NESTING} deep, the limit.")
        if elements > limits.TERMS or children[-2] > _MOST_ARGUMENTS:
            refuse(
                f"The limits are {limits.TERMS:,} elements, and {_MOST_ARGUMENTS:,} arguments of one operator."
            )
        if elements == 1:
            if tag.rpartition(" ")[2] != "sbml":
                refuse("This is XML, but not SBML.")
            for key, value in attributes.items():
                if (
                    key.endswith(" required")
                    and value.strip() in ("true", "1")
                    and not re.match(_DRAWING, key)
                ):
                    package = key.split(" ")[0].split("/")[-2:][0]
                    refuse(f"Basinax does not support the required package '{package}'.")

    def closed(tag: str) -> None:
        nonlocal drawing
        ends_cut()
        children.pop()
        drawing = 0 if drawing == len(children) else drawing

    def ends_cut(*text: str) -> None:
        if not drawing and len(cuts) % 2 == 0:
            cuts.append(parser.CurrentByteIndex)

    parser.StartElementHandler, parser.EndElementHandler, parser.DefaultHandlerExpand = (
        opened,
        closed,
        ends_cut,
    )
    parser.StartDoctypeDeclHandler = lambda *given: refuse(
        "A DOCTYPE, which may declare entities, is not allowed."
    )
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise InputError(f"The XML is not well formed: {error}.") from None
    parts = (data[first:last] for first, last in itertools.pairwise([*cuts, len(data)]))
    text = b"".join(
        b"\n" * part.count(b"\n") if index % 2 else part for index, part in enumerate(parts)
    ).decode()
    for prefix in re.findall(rf"xmlns:([\w.-]+)\s*=\s*[\"']{_DRAWING}", text):
        text = re.sub(rf"(?<=\s)(?:xmlns:{prefix}|{prefix}:\w+)\s*=\s*(?:\"[^\"]*\"|'[^']*')", "", text)
    return text
