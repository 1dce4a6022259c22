package history

import (
	"math"
	"testing"
	"time"

	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/database"
)

func TestReplicasThatDrawOneIDLoseNothing(t *testing.T) {
	for _, engine := range database.Engines {
		t.Run(engine, func(t *testing.T) {
			h, now := &History{db: database.New(t, engine).Open()}, time.Now()
			id := newID(now)
			for _, document := range []string{"one", "other"} {
				testkit.OK(t, h.store(t.Context(), []store.Decision{{ID: id, Last: now, Document: []byte(document)}}, nil))
			}
			rows, _, err := h.db.Decisions(t.Context(), store.DecisionQuery{Below: math.MaxInt64, Since: now, Window: 10, Limit: 10})
			testkit.OK(t, err)
			testkit.Equal(t, "rows", len(rows), 2)
			for _, row := range rows {
				testkit.Equal(t, "time", timeOf(row.ID), timeOf(id))
			}
		})
	}
}
