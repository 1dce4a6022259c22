package importer

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/door/backend"
	"github.com/claimgate/claimgate/internal/door/cache"
)

type ncpsSettings struct {
	Server struct {
		Addr string `json:"addr"`
	} `json:"server"`
	Cache *struct {
		AllowPut    bool `json:"allow-put-verb"`
		AllowDelete bool `json:"allow-delete-verb"`
		OIDC        struct {
			Policies []struct {
				Issuer   string              `json:"issuer"`
				Audience string              `json:"audience"`
				Claims   map[string][]string `json:"claims"`
			} `json:"policies"`
		} `json:"oidc"`
	} `json:"cache"`
}

func (c *conversion) ncps() error {
	var in ncpsSettings
	if err := c.read(&in); err != nil {
		return err
	}
	if in.Cache == nil {
		return errors.New("cache: ncps's settings have no such section")
	}
	_, port, _ := net.SplitHostPort(in.Server.Addr) // without one, ncps's default applies
	section := &cache.Config{
		Backend: &backend.Config{URL: "http://127.0.0.1:" + cmp.Or(port, "8501")}, AllowPut: in.Cache.AllowPut, AllowDelete: in.Cache.AllowDelete,
	}
	c.out.Cache = section
	c.note("cache.backend.url is a guess. Point it at ncps, remove ncps's own oidc section, and let only claimgate reach it")

	entries := &c.out.HTTP.Auth.Bearer.OIDC
	for i, policy := range in.Cache.OIDC.Policies {
		if policy.Issuer == "" || policy.Audience == "" {
			return fmt.Errorf("cache.oidc.policies[%d]: issuer and audience are required", i)
		}
		if slices.ContainsFunc(*entries, func(e authn.Issuer) bool { return e.Issuer == policy.Issuer && e.Audiences[0] == policy.Audience }) {
			c.note("cache.oidc.policies[%d]: not carried over. ncps stops at the first policy with this issuer and audience; claimgate would try this one too, and so allow more", i)
			continue
		}
		*entries = append(*entries, authn.Issuer{Issuer: policy.Issuer, Audiences: []string{policy.Audience}, Claims: policy.Claims})
	}
	for _, key := range c.unknown {
		switch key = strings.ToLower(key); {
		case strings.HasPrefix(key, "cache.oidc"):
			section.AllowPut, section.AllowDelete = false, false
			c.note("%s: it may restrict who writes, so allowPut and allowDelete are left off", key)
		case strings.HasPrefix(key, "cache.") && strings.Contains(key, "token"):
			section.ProtectReads = true
			c.note("%s: it may restrict who reads, so protectReads is on; give claimgate that token in cache.backend.tokenFile", key)
		}
	}
	if len(*entries) == 0 {
		c.note("there are no OIDC policies, so, as in ncps, the allow flags alone decide who may write")
		return nil
	}
	c.out.HTTP.AccessControl = &accesscontrol.Config{Repositories: map[string]accesscontrol.Repository{
		"cache": {DefaultPolicy: []accesscontrol.Action{accesscontrol.Read, accesscontrol.Create, accesscontrol.Delete}},
	}}
	return nil
}
