-- robust_recon 0.1.0 to 0.2.0. A new installation runs the script of 0.1.0, and then this one.
\echo Use "ALTER EXTENSION robust_recon UPDATE" to load this file. \quit
