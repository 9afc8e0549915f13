"""Materials, particles, scattering and energy loss. No tracks here."""
