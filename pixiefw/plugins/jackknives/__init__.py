"""The null tests of Kogut et al. 2023, Table 1 and Appendix A."""
