"""Helpers that know nothing of estimation: errors, times, files, threads and plug-ins."""
