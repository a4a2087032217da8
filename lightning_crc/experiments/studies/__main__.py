"""``python -m lightning_crc.experiments.studies``, which ``make studies`` runs. Nothing imports this module."""

from lightning_crc.experiments.remake_studies import main

if __name__ == "__main__":
    main()
