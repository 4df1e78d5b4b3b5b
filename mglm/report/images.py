"""From a figure to the image on a report's page."""

import io

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.text import Text


def as_png(figure: Figure) -> bytes:
    """Return the figure as a PNG image, with a question mark for each character that its fonts lack.

    Matplotlib would warn of each such character. The report's tables have every label in full, in the browser's fonts.
    """
    # An axis writes its tick labels afresh each time that it is drawn, so they must be fixed on the axis itself.
    for axis in figure.findobj(Axis):
        labels = axis.get_ticklabels()
        if any(_drawable_text(label) != label.get_text() for label in labels):
            axis.set_ticks(axis.get_ticklocs(), [_drawable_text(label) for label in labels])
    for label in figure.findobj(Text):
        label.set_text(_drawable_text(label))

    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return image.getvalue()


def _drawable_text(label: Text) -> str:
    """Return the text of a figure's label, with "?" for each character that none of the label's fonts has."""
    text = label.get_text()
    # Printable ASCII and line breaks need no check.
    undrawable = {character for character in text if not " " <= character <= "~"} - {"\n"}

    for family in label.get_fontfamily():
        if not undrawable:
            break
        properties = label.get_fontproperties().copy()
        properties.set_family(family)
        font = get_font(findfont(properties))
        # A font gives the index 0 to a character that it lacks.
        undrawable = {character for character in undrawable if font.get_char_index(ord(character)) == 0}

    return "".join("?" if character in undrawable else character for character in text)
