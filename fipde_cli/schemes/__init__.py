"""Two discretisations of the HJB and Fokker-Planck equations, and the minimisation that they share."""
