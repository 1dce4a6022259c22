package server_test

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/authn/authntest"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/doors"
	"github.com/claimgate/claimgate/internal/inspect"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/doortest"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// This file is all there is of the toy door. It hands out cookies from one jar, to the bakers only.

type toyDoor struct {
	Jar *jar `json:"jar,omitempty"`
}

type jar struct {
	Audiences []string `json:"audiences,omitempty"`
	Bakers    []string `json:"bakers,omitempty"`
	Most      int      `json:"most,omitempty"`
}

func (d *toyDoor) Defaults(*door.Config) {
	if d.Jar != nil {
		d.Jar.Most = cmp.Or(d.Jar.Most, 2)
	}
}

func (d *toyDoor) Describe(*door.Config) door.Spec {
	spec := door.Spec{Name: "jar", Routes: []string{"/jar/*"}, Reserved: true, OwnRules: true, Params: []door.Param{{Key: "cookies"}}}
	if d.Jar != nil {
		spec.On, spec.Audiences = true, d.Jar.Audiences
	}
	return spec
}

func (d *toyDoor) Check(_ *door.Config, check *config.Checker) {
	if d.Jar != nil {
		check.Need(d.Jar.Most > 0, "jar.most", "must be above zero")
		check.WarnIf(len(d.Jar.Bakers) == 0, "jar.bakers", "there are none")
	}
}

func (d *toyDoor) Judge(*door.Env) (door.Judge, error) {
	return door.WithToken(func(_ context.Context, id authn.Identity, c door.Case) accesscontrol.Decision {
		if d.Jar == nil || !slices.Contains(d.Jar.Bakers, id.Username()) {
			return accesscontrol.Decision{Rule: "jar.bakers", Reason: "not a baker"}
		}
		if count, err := strconv.Atoi(c.Params.Get("cookies")); err != nil || count > d.Jar.Most {
			c.Trace.Fail("jar", "too many")
			c.Trace.Suggest("raise jar.most")
			return accesscontrol.Decision{Rule: "jar.most", Reason: "too many"}
		}
		return accesscontrol.Decision{Allowed: true, Rule: "jar.bakers"}
	}), nil
}

func (d *toyDoor) Open(gate *door.Gate) (http.Handler, error) {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		rec := audit.Record{Action: "take"}
		question := audit.Question{Params: url.Values{"cookies": {strings.TrimPrefix(r.URL.Path, "/jar/")}}}
		v := gate.Judge(r, &rec, question, gate.CallerOf(r))
		if v.Err != nil {
			gate.Refused(w, r, rec, v.Err).WriteText(w, r)
			return
		}
		if gate.Record(r, rec); !v.Allowed {
			door.Problemf(http.StatusForbidden, "%s", v.Reason).WriteText(w, r)
			return
		}
		fmt.Fprint(w, "help yourself")
	}), nil
}

func TestADoorIsOneFile(t *testing.T) {
	issuer, all := authntest.NewIssuer(t), append(doors.All(), &toyDoor{})
	trust := e2e.Trusting(issuer, "http: {auth: {bearer: {oidc: [{$TRUST, audiences: [a, jar], claimMapping: {username: claims.sub}}]}}}\n")
	s := doortest.Serve(t, t.TempDir(), trust+"jar: {audiences: [jar], bakers: [ann]}", all...)
	ann := issuer.Token("jar", authntest.Claims{"sub": "ann"})

	Contains(t, s.Audited(t, s.Do(t, "GET /jar/2", ann, "").Want(t, 200, "help yourself")), `"door":"jar"`, `"outcome":"allowed"`, `"username":"ann"`)
	Contains(t, s.Audited(t, s.Do(t, "GET /jar/3", ann, "").Want(t, 403)), `"outcome":"denied"`, `"rule":"jar.most"`)
	s.Do(t, "GET /jar/1", issuer.Token("a", authntest.Claims{"sub": "ann"}), "").Want(t, 401)
	s.Do(t, "GET /v2/", ann, "").Want(t, 401) // its audience is reserved

	report := s.Explain(t, inspect.Question{Token: ann, Request: inspect.Request{Params: url.Values{"cookies": {"3"}}}})
	Equal(t, "explained", []string{string(report.Verdict), report.Rule, report.Fix}, []string{"denied", "jar.most", "raise jar.most"})
	explainer := Must(inspect.New(true, s.Loader))
	defer explainer.Close()
	results := Must(explainer.Test(t.Context(), "cases.yaml", []byte(
		"cases: [{claims: {iss: '"+issuer.URL+"', aud: jar, sub: ann}, request: {cookies: 1}, expect: allowed}]")))
	Equal(t, "a case table's mismatch", results[0].Mismatch, "")

	Contains(t, string(Must(s.Loader.Blank().JSONSchema())), `"jar"`, `"bakers"`)
	warnings, err := doortest.Check(t, trust+"jar: {most: -1, audiences: []}", all...)
	ErrorWith(t, err, "jar.most: must be above zero", "jar.audiences: the list is empty")
	Contains(t, warnings, "jar.bakers: there are none")

	t.Setenv("CLAIMGATE_JAR_MOST", "7")
	s.Loader.NoEnvironment = false
	Equal(t, "from the environment", door.Find[*toyDoor](Must(s.Loader.Load())).Jar.Most, 7)
}

// twinDoor is a copy of the toy door that was not renamed.
type twinDoor struct{ toyDoor }

func TestDoorsCannotHideEachOther(t *testing.T) {
	_, err := doortest.Check(t, "log: {}", &toyDoor{}, &twinDoor{})
	const both = "*server_test.toyDoor and *server_test.twinDoor both have the "
	ErrorWith(t, err, both+"name jar", both+"key jar", both+"route /jar/*")
}
