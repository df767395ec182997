"""Small tools that know no statistics: arrays, algebra, threads, processes and files."""
