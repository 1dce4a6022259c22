package npm_test

import (
	"context"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/npm"
	"github.com/claimgate/claimgate/internal/door/nuget"
	"github.com/claimgate/claimgate/internal/door/publishing"
	"github.com/claimgate/claimgate/internal/inspect"
	"github.com/claimgate/claimgate/internal/state/store"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/doortest"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// elsewhere returns the loader of a configuration that the server does not see.
func elsewhere(t *testing.T, config string) door.Loader {
	return doortest.Loader(t, t.TempDir(), config, &npm.Door{}, &nuget.Door{})
}

func TestReplayAnswersAsANewRunWould(t *testing.T) {
	w := start(t, "store:", "log: {auditClaims: true}\nstore:")
	allowed := func(r e2e.Response, config string) bool {
		explainer := Must(inspect.New(true, elsewhere(t, config)))
		defer explainer.Close()
		v, obstacle := explainer.Rejudge(t.Context(), Must(audit.ParseLine([]byte(w.server.Audited(t, r)))))
		Equal(t, "obstacle", obstacle, "")
		return v.Allowed
	}
	key := w.key(t, "plain")
	pushed := w.Do(t, "PUT /plain", key, release("plain")).Want(t, 201)
	w.backendAnswers(200, "{}")
	read := w.Do(t, "GET /plain", w.job(claims{"sub": "reader"}), "").Want(t, 200)
	Equal(t, "unchanged", []bool{allowed(pushed, w.config), allowed(read, w.config)}, []bool{true, true})
	Equal(t, "another repository", allowed(read, strings.Replace(w.config, "host: localhost", "host: localhost, repository: other", 1)), false)

	_, rest, _ := strings.Cut(w.config, "- {name: release")
	fields, _, _ := strings.Cut(rest, "[push]")
	hidden := strings.Replace(w.config, "- {name: release", "- {name: cleanup"+fields+"[unpublish]}\n- {name: release", 1)
	Equal(t, "another policy first", allowed(pushed, hidden), false)

	// A key that is out already keeps its own policy.
	w.server.Reconfigure(t, hidden)
	w.Do(t, "PUT /plain", key, release("plain")).Want(t, 200)
	w.Do(t, "DELETE /plain/-rev/1", key, "").Want(t, 403)
}

func TestKeysEndEvenIfTheStoreMissedTheReload(t *testing.T) {
	w := start(t)
	db := Must(store.SQLite(w.server.Dir + "/state.db"))
	defer func() { _ = db.Close() }()
	env := func(config string) *door.Env { return &door.Env{Config: Must(elsewhere(t, config).Load()), Store: db} }
	down, cancel := context.WithCancel(t.Context())
	cancel()

	key, sweeper, restored := w.key(t, "plain"), &publishing.Sweeper{}, env(w.config)
	ErrorWith(t, sweeper.Sweep(down, env(strings.Replace(w.config, "name: release", "name: other", 1))), "canceled")
	OK(t, sweeper.Sweep(t.Context(), restored))
	w.Do(t, "GET /-/ping", key, "").Want(t, 401)

	key = w.key(t, "plain")
	OK(t, sweeper.Sweep(t.Context(), restored))
	w.Do(t, "GET /-/ping", key, "").Want(t, 200)
}
