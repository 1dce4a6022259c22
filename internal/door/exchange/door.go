// Package exchange trades an OIDC token for a GitHub installation token or an
// Oxide silo token, in the wire format of oidcx.
package exchange

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// Door is the exchange section.
type Door struct {
	Exchange *Config `json:"exchange,omitempty"`
}

// Config configures the door.
type Config struct {
	Audiences []string `json:"audiences,omitempty"`
	Rules     []Rule   `json:"rules,omitempty"`
	GitHub    *GitHub  `json:"github,omitempty"`
	Oxide     *Oxide   `json:"oxide,omitempty"`
}

// Rule allows the exchange requests for which its expression is true.
type Rule struct {
	Name       string `json:"name,omitempty"`
	Expression string `json:"expression"`
}

// label is how decisions name the rule, which is the i-th.
func (r Rule) label(i int) string { return cmp.Or(r.Name, fmt.Sprintf("exchange.rules[%d]", i)) }

// GitHub names the App that mints installation tokens.
type GitHub struct {
	ClientID       string `json:"clientId,omitempty"`
	PrivateKeyFile string `json:"privateKeyFile,omitempty"`
	APIURL         string `json:"apiUrl,omitempty"`
}

// Oxide lists the silos for which tokens can be minted.
type Oxide struct {
	MaxDuration *authn.Duration `json:"maxDuration,omitempty"`
	Silos       []Silo          `json:"silos,omitempty"`
}

// Silo is an Oxide silo and the credential for it.
type Silo struct {
	URL       string `json:"url"`
	Token     string `json:"token,omitempty"`
	TokenFile string `json:"tokenFile,omitempty"`
}

// Defaults implements [door.Door].
func (d *Door) Defaults(*door.Config) {
	e := d.Exchange
	if e != nil && e.GitHub != nil {
		e.GitHub.APIURL = cmp.Or(e.GitHub.APIURL, "https://api.github.com")
	}
	if e != nil && e.Oxide != nil {
		config.Default(&e.Oxide.MaxDuration, time.Hour)
	}
}

// Describe implements [door.Door].
func (d *Door) Describe(*door.Config) door.Spec {
	spec := door.Spec{
		Name: "exchange", Routes: []string{"/exchange", "//exchange"}, Reserved: true, OwnRules: true,
		Params: params, Complete: d.complete, Lint: d.lint,
	}
	if d.Exchange != nil {
		spec.On, spec.Audiences = true, d.Exchange.Audiences
		for i, rule := range d.Exchange.Rules {
			spec.Rules = append(spec.Rules, rule.label(i))
		}
	}
	return spec
}

// Check implements [door.Door].
func (d *Door) Check(_ *door.Config, check *config.Checker) {
	e := d.Exchange
	if e == nil {
		return
	}
	check.Need(len(e.Audiences) > 0, "exchange.audiences", "required, so that no other door's token can buy a token")
	check.WarnIf(len(e.Rules) == 0, "exchange.rules", "there are none, so every exchange is denied")
	if e.GitHub != nil {
		check.Required("exchange.github.clientId", e.GitHub.ClientID)
		check.Required("exchange.github.privateKeyFile", e.GitHub.PrivateKeyFile)
		check.URL("exchange.github.apiUrl", e.GitHub.APIURL, true)
	}
	if e.Oxide == nil {
		return
	}
	check.Need(time.Duration(*e.Oxide.MaxDuration) >= time.Second, "exchange.oxide.maxDuration", "must be at least 1s")
	for i, silo := range e.Oxide.Silos {
		path := fmt.Sprintf("exchange.oxide.silos[%d]", i)
		check.URL(path+".url", silo.URL, true)
		check.Need((silo.Token == "") != (silo.TokenFile == ""), path, "set one of token and tokenFile")
		check.Need(!slices.ContainsFunc(e.Oxide.Silos[:i], func(s Silo) bool { return s.URL == silo.URL }), path+".url", "the silo is listed twice")
	}
}

// Judge implements [door.Door].
func (d *Door) Judge(env *door.Env) (door.Judge, error) {
	var rules rules
	var err error
	if d.Exchange != nil {
		rules, err = compileRules(d.Exchange.Rules)
	}
	exchange := door.WithToken(func(ctx context.Context, id authn.Identity, c door.Case) accesscontrol.Decision {
		req, err := d.requestOf(c.Params)
		if err != nil {
			c.Trace.Fail("request", "%v", err)
			return accesscontrol.Decision{Rule: "exchange", Reason: err.Error(), Message: err.Error()}
		}
		ctx, cancel := context.WithTimeout(ctx, decideTimeout)
		defer cancel()
		return rules.decide(ctx, id, env.Policy.Groups(id), req, c.Trace)
	})
	return func(ctx context.Context, c door.Case) door.Verdict {
		if len(c.Params) == 0 {
			return door.Accepts(ctx, c)
		}
		return exchange(ctx, c)
	}, err
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) {
	h := &handler{Gate: gate, cfg: d.Exchange, minters: map[string]minter{}}
	var githubErr, oxideErr error
	if h.cfg.GitHub != nil {
		h.minters["github"], githubErr = newGitHub(h.cfg.GitHub, gate.Secrets)
	}
	if h.cfg.Oxide != nil {
		h.minters["oxide"], oxideErr = newOxide(h.cfg.Oxide, gate.Secrets)
	}
	return h, errors.Join(githubErr, oxideErr)
}
