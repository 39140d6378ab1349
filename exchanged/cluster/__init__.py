"""Several daemons that keep their logs in PostgreSQL. Only this package needs asyncpg."""
