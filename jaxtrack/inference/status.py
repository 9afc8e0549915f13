"""The word that says whether a track's momentum can be used."""

from enum import IntEnum

import numpy as np

ADVICE = {
    "ok": "The momentum and its interval can be used.",
    "straight": "No scattering shows above the hit errors. Use p_low as a lower limit.",
    "too_few_hits": "Fewer than three usable hits. There is nothing to measure.",
    "out_of_order": "The hits double back. If they are not in order of travel, use --unordered.",
    "off_plane": "A hit suits no active layer. Check the detector's z and measures, and the unit.",
    "does_not_stop": "Said to stop, but it scatters too little, or curls. p is from scattering.",
    "failed": "The fit found no finite answer. Check the unit of length and the hit error.",
    "poor_fit": "The hits disagree with the model, so the momentum may be wrong.",
}
WORDS = np.array(list(ADVICE))


class Status(IntEnum):
    """Indices into WORDS."""

    ok, straight, too_few_hits, out_of_order, off_plane, does_not_stop, failed, poor_fit = range(8)
