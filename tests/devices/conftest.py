# Importing the simulated device changes the whole process, so its tests run only when they are named.
collect_ignore = ["second", "second_device.py"]
