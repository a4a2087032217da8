from lightning_crc.experiments.cli import main

if __name__ == "__main__":
    main()
