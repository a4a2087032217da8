name: certified
