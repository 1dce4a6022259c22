package importer

import (
	"cmp"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config/document"
	"github.com/claimgate/claimgate/internal/door/exchange"
)

type oidcxSettings struct {
	Audience     string `json:"audience"`
	PolicyPath   string `json:"policy_path"`
	Port         int    `json:"port"`
	LogDirectory string `json:"log_directory"`
	Providers    []struct {
		URL string `json:"url"`
	} `json:"providers"`
	GitHub *struct {
		ClientID       string         `json:"client_id"`
		PrivateKeyPath string         `json:"private_key_path"`
		PrivateKey     *document.Node `json:"private_key"`
	} `json:"github"`
	// InlineSilos is the documented spelling, with tokens; Oxide.Silos is the shipped one, with files.
	InlineSilos map[string]*document.Node `json:"oxide_silos"`
	Oxide       struct {
		MaxDuration   int64                     `json:"max_duration"`
		AllowNoExpiry bool                      `json:"allow_tokens_without_expiry"`
		Silos         map[string]*document.Node `json:"silos"`
	} `json:"oxide"`
}

// missingSecret stands where the source had a secret inline, which is never printed.
const missingSecret = "NOT-IMPORTED"

func (c *conversion) oidcx() error {
	var in oidcxSettings
	if err := c.read(&in); err != nil {
		return err
	}
	if in.Audience == "" {
		return errors.New("audience: required in oidcx's settings")
	}
	c.note("policy_path: the Polar policy %s is not translated. exchange.rules is empty, which allows nothing until you write the rules in CEL", in.PolicyPath)
	c.note("claimgate listens on 127.0.0.1 until you set http.address")
	section := &exchange.Config{Audiences: []string{in.Audience}}
	c.out.Exchange, c.out.HTTP.Port, c.out.HTTP.AccessControl = section, in.Port, &accesscontrol.Config{}
	if in.LogDirectory != "" {
		c.out.Log.Output = filepath.Join(c.absolute("log_directory", in.LogDirectory), "claimgate.log")
	}
	for i, provider := range in.Providers {
		issuer, ok := strings.CutSuffix(provider.URL, "/.well-known/openid-configuration")
		if !ok {
			c.note("providers[%d]: not carried over, since its issuer does not follow from %s; add an entry with issuer and discoveryUrl", i, provider.URL)
			continue
		}
		c.out.HTTP.Auth.Bearer.OIDC = append(c.out.HTTP.Auth.Bearer.OIDC, authn.Issuer{Issuer: issuer, Audiences: section.Audiences})
	}
	if in.GitHub != nil {
		path := in.GitHub.PrivateKeyPath
		if file := in.GitHub.PrivateKey.Child("path"); file != nil {
			path = file.Text
		}
		if path == "" {
			c.note("github.private_key: an inline key is not copied; save it to a file and name that in exchange.github.privateKeyFile")
		}
		section.GitHub = &exchange.GitHub{ClientID: in.GitHub.ClientID, PrivateKeyFile: cmp.Or(c.absolute("github.private_key_path", path), missingSecret)}
	}
	section.Oxide = c.oidcxSilos(in)
	return nil
}

func (c *conversion) oidcxSilos(in oidcxSettings) *exchange.Oxide {
	if in.Oxide.AllowNoExpiry {
		c.note("oxide.allow_tokens_without_expiry: not carried over; every token expires")
	}
	silos := map[string]*document.Node{}
	maps.Copy(silos, in.InlineSilos)
	maps.Copy(silos, in.Oxide.Silos)
	if len(silos) == 0 {
		return nil
	}
	oxide := &exchange.Oxide{}
	if in.Oxide.MaxDuration != 0 {
		oxide.MaxDuration = new(authn.Duration(time.Duration(in.Oxide.MaxDuration) * time.Second))
	}
	for _, url := range slices.Sorted(maps.Keys(silos)) {
		silo, value := exchange.Silo{URL: url}, silos[url]
		switch file := value.Child("path"); {
		case file != nil:
			silo.TokenFile = c.absolute("silo "+url, file.Text)
		case in.Oxide.Silos[url] != nil && !strings.HasPrefix(value.Text, "oxide-token-"):
			silo.TokenFile = c.absolute("silo "+url, value.Text)
		default:
			silo.Token = missingSecret
			c.note("silo %s: its inline token is not copied; save it to a file, and replace token with tokenFile", url)
		}
		oxide.Silos = append(oxide.Silos, silo)
	}
	return oxide
}
