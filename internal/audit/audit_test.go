package audit_test

import (
	"bytes"
	"errors"
	"io"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func recorded(t *testing.T, req audit.Request, rec audit.Record) audit.Line {
	var trail bytes.Buffer
	recorder := audit.NewRecorder(zerolog.New(io.Discard), &trail, prometheus.NewRegistry()).With(audit.Settings{Config: "c", Claims: true})
	recorder.Record(audit.NewContext(t.Context(), &req), "door", rec)
	return Must(audit.ParseLine(trail.Bytes()))
}

// A field that a question gains must reach the record, or replay would judge another question.
func TestRecordHoldsTheWholeQuestion(t *testing.T) {
	q := audit.Question{Params: url.Values{"p": {"1", "2"}}, Request: accesscontrol.Request{
		Action: "read", Repository: "r", Reference: "v1", Method: "GET", UserAgent: "u", ClientIP: "192.0.2.1", ForwardedFor: []string{"192.0.2.2"},
		TLSVersion: "1.3", Time: time.Unix(1, 2).UTC(), Unseen: accesscontrol.UnseenTLS,
	}}
	for field, value := range reflect.ValueOf(q.Request).Fields() {
		Equal(t, field.Name+" is left out of this test", value.IsZero(), false)
	}
	Equal(t, "question", recorded(t, audit.Request{}, audit.Record{Outcome: audit.Rejected, Asked: &q}).Asked.Question(), q)
}

func TestStrangerGetsOnlyABoundedSummary(t *testing.T) {
	long := strings.Repeat("x", 5000)
	token := NewECKey().Sign("k1", map[string]any{"iss": long, "aud": []any{"a", 1, "b"}, "sub": map[string]any{}, "exp": 60.5, "iat": 1e300, "email": "private"})
	line := recorded(t, audit.Request{Credential: token}, audit.Record{
		Outcome: audit.Rejected, Err: &authn.Error{Kind: authn.ErrInvalidToken, Summary: "no"},
		Asked: &audit.Question{Request: accesscontrol.Request{UserAgent: long}},
	})
	Equal(t, "summary", line.Unverified, map[string]string{"iss": long[:256] + "…", "aud": "a b", "kid": "k1", "exp": "1970-01-01T00:01:00Z"})
	Equal(t, "what is not vouched for", []any{line.Credential, line.Issuer, line.Claims == nil, line.Asked.TooLarge}, []any{audit.CredentialUnverified, "", true, true})
	Equal(t, "the record is small", len(JSON(line)) < 1024, true)

	line = recorded(t, audit.Request{Credential: "a password"}, audit.Record{Outcome: audit.Rejected, Err: errors.New("no")})
	Lacks(t, JSON(line), "password")
}

func TestRecordSaysIfItsQuestionWasAltered(t *testing.T) {
	for agent, want := range map[string]bool{"curl \ufffd\u202e": false, "curl \xff": true, NewECKey().Sign("", map[string]any{"a": 1}): true} {
		line := recorded(t, audit.Request{}, audit.Record{Outcome: audit.Rejected, Asked: &audit.Question{Request: accesscontrol.Request{UserAgent: agent}}})
		Equal(t, "altered", line.Asked.Altered, want)
	}
}

func TestDetailsCannotShadowTheSharedFields(t *testing.T) {
	line := recorded(t, audit.Request{}, audit.Record{Outcome: audit.Allowed, Details: map[string]string{"username": "alice", "count": "3", "key_id": "k", "via": "api"}})
	Equal(t, "shared", []any{line.Username, line.Count, line.KeyID}, []any{"", int64(1), "k"})
	Equal(t, "details", line.Details(), map[string]string{"target_username": "alice", "target_count": "3", "via": "api"})
}
