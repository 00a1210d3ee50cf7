"""The tables and figures of Reisinger, Stockinger and Zhang, section 5 and appendix."""
