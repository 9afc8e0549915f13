"""Materials, particles, detectors, scattering and energy loss. No tracks here."""
