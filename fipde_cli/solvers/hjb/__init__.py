"""Best responses alone: as a method, and as the check of every other method on a grid."""
