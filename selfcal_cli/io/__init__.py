"""Result files, users' tables and flat-field images."""
