"""Several daemons whose logs live in PostgreSQL. Only this room needs asyncpg."""
