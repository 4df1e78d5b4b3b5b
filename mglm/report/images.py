"""From a figure to the image on a report's page."""

import io

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.text import Text


def as_png(figure: Figure) -> bytes:
    """Return the figure as an image, with a question mark for each character that its fonts lack.

    Matplotlib would warn of each such character. The report's tables have every label in full, in the browser's fonts.
    """
    # An axis writes its labels afresh each time that it is drawn.
    for axis in figure.findobj(Axis):
        labels = axis.get_ticklabels()
        if any(_drawable(label) != label.get_text() for label in labels):
            axis.set_ticks(axis.get_ticklocs(), [_drawable(label) for label in labels])
    for text in figure.findobj(Text):
        text.set_text(_drawable(text))
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return image.getvalue()


def _drawable(text: Text) -> str:
    """Return the words of a label in the characters that some font of its families has."""
    words = text.get_text()
    lacking = {character for character in words if not " " <= character <= "~"} - {"\n"}
    for family in text.get_fontfamily():
        if not lacking:
            break
        properties = text.get_fontproperties().copy()
        properties.set_family(family)
        font = get_font(findfont(properties))
        lacking = {character for character in lacking if not font.get_char_index(ord(character))}
    return "".join("?" if character in lacking else character for character in words)
