"""Screening methods. Each declares a `Method`, whose `Fitter` scores blocks of features."""
