package testkit

import (
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Postgres returns the URL of an empty database on the server that .ci/postgres started.
func Postgres(t testing.TB) string {
	t.Helper()
	address := os.Getenv("CLAIMGATE_TEST_POSTGRES")
	if address == "" {
		Missing(t, "PostgreSQL (run the tests under .ci/postgres)")
	}
	name := "test_" + strings.ToLower(rand.Text())
	run := func(statement string) {
		conn, err := pgx.Connect(context.Background(), address)
		OK(t, err)
		defer conn.Close(context.Background())
		_, err = conn.Exec(context.Background(), statement)
		OK(t, err)
	}
	run("CREATE DATABASE " + name)
	t.Cleanup(func() { run("DROP DATABASE " + name + " WITH (FORCE)") })
	database := Must(url.Parse(address))
	database.Path = "/" + name
	return database.String()
}
