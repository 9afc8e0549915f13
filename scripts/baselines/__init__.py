"""Other ways to measure momentum from scattering, for the accuracy benchmark to score.

They share nothing with jaxtrack but its materials and stopping powers, and assume evenly spaced
hits. Each module has

    settings(setup, n_hits): the keyword options worth trying on tracks of about that many hits
    fit(tracks, setup, **options): (tracks, 3) p, p_low and p_high, from a list of (n, 3) hits

with NaN for no answer, and for the interval of a method that has none. A method with too many
options to try in all combinations also has `SCANS`: the values to try for each, one at a time.
"""
