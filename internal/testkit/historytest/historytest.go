// Package historytest fills a history faster than a server could, for benchmarks.
package historytest

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/claimgate/claimgate/internal/testkit"
)

// Issuer and Audience are those of the records' claims.
const (
	Issuer   = "https://issuer.test"
	Audience = "registry"
)

// RequestID returns the id of the nth record, counted from 0 for the oldest.
func RequestID(n int) string { return fmt.Sprint(firstRequest + n) }

const firstRequest = 1_000_000_000_000_000

// Fill adds records from the last six days, by thousands, to a store that is
// prepared. The nth is a read of team-N/app, where N is n modulo 1,000, by the user
// user-N. Every tenth is denied.
func Fill(t testing.TB, db *sql.DB, thousands int) {
	t.Helper()
	const span = 6 * 24 * time.Hour
	const document = `{"time":"$TIME","request_id":"' || request_id || '","door":"registry","outcome":"' || outcome || '","client_ip":"192.0.2.1",` +
		`"issuer":"` + Issuer + `","subject":"' || username || '","username":"' || username || '","action":"read","repository":"' || repository || '",` +
		`"config":"0","credential":"token","entry":"` + Issuer + `","alg":"RS256",` +
		`"claims":{"iss":"` + Issuer + `","aud":"` + Audience + `","sub":"' || username || '","jti":"' || request_id || '","run":"$PAD"},` +
		`"request":{"time":"$TIME","action":"read","repository":"' || repository || '","method":"GET"}}`
	tx := testkit.Must(db.Begin())
	run := func(statement string, args ...any) { testkit.Must(tx.Exec(fmt.Sprintf(statement, args...))) }
	for i := range thousands {
		at := time.Now().UTC().Add(-span + span/time.Duration(thousands)*time.Duration(i))
		id := at.UnixMicro() << 11
		run(`WITH RECURSIVE numbers (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 999)
			INSERT INTO decisions (id, pool, repeats, last_at, request_id, door, outcome, username, repository, words)
			SELECT %d + n, 0, 1, %d, CAST(%[3]d + n AS TEXT), 'registry', CASE WHEN n %% 10 = 0 THEN 'denied' ELSE 'allowed' END, 'user-' || n, 'team-' || n || '/app',
				(%[3]d + n) || ' user-' || n || ' repo:acme/widget:ref:refs/heads/main read team-' || n || '/app v1.2.3 192.0.2.1' FROM numbers`,
			id, at.UnixNano(), firstRequest+1000*i)
		run(`INSERT INTO decision_documents (id, document) SELECT id, '%s' FROM decisions WHERE id >= %d`,
			strings.NewReplacer("$TIME", at.Format(time.RFC3339Nano), "$PAD", strings.Repeat("x", 600)).Replace(document), id)
		for _, span := range []time.Duration{time.Minute, time.Hour} {
			run(`INSERT INTO decision_counts (span, start_at, outcome, total) VALUES (%d, %d, 'allowed', 900), (%[1]d, %[2]d, 'denied', 100)
				ON CONFLICT (span, start_at, outcome) DO UPDATE SET total = decision_counts.total + excluded.total`, span.Milliseconds(), at.Truncate(span).UnixMilli())
		}
	}
	testkit.OK(t, tx.Commit())
}
