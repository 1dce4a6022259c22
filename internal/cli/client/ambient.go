package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/claimgate/claimgate/internal/config/textfile"
)

const (
	defaultVariable = "CLAIMGATE_ID_TOKEN"
	defaultFile     = "/var/run/secrets/claimgate/token"
)

// Source says where the workload's token is. If both fields are empty it is looked for.
type Source struct{ File, Variable string }

func namedSource() Source {
	return Source{File: os.Getenv("CLAIMGATE_TOKEN_FILE"), Variable: os.Getenv("CLAIMGATE_TOKEN_ENV")}
}

// Or returns s, or if nobody has named a source and a tool's own variable is set, that one.
func (s Source) Or(variable string) Source {
	if os.Getenv(variable) == "" {
		return s
	}
	return cmp.Or(s, namedSource(), Source{Variable: variable})
}

// Token returns the workload's token for audience. Nothing is kept between calls.
func (c *Client) Token(ctx context.Context, source Source, audience string) (string, error) {
	if source = cmp.Or(source, namedSource()); source == (Source{}) {
		switch _, err := os.Stat(defaultFile); {
		case os.Getenv("ACTIONS_ID_TOKEN_REQUEST_URL") != "":
			return c.actionsToken(ctx, audience)
		case os.Getenv(defaultVariable) != "":
			source.Variable = defaultVariable
		case err == nil:
			source.File = defaultFile
		default:
			return "", errors.New("no token found. On GitHub, give the job the permission id-token: write; on Forgejo, set enable-openid-connect; " +
				"on GitLab, declare id_tokens: " + defaultVariable + "; in a pod, project a token to " + defaultFile + "; or use --token-file or --token-env")
		}
	}
	var token string
	var err error
	if source.File != "" {
		token, err = textfile.Secret(source.File)
	} else if token, err = textfile.OneLine(os.Getenv(source.Variable)); err != nil {
		err = fmt.Errorf("$%s: %w", source.Variable, err)
	}
	if err != nil {
		return "", err
	}
	if err := checkAudience(token, audience); err != nil {
		return "", fmt.Errorf("%s: %w", cmp.Or(source.File, "$"+source.Variable), err)
	}
	return token, nil
}

// checkAudience keeps a token for one service, such as the Kubernetes API, from being sent to another.
func checkAudience(token, audience string) error {
	parsed, err := jwt.ParseSigned(token, []jose.SignatureAlgorithm{
		jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
	})
	var claims jwt.Claims
	if err != nil || parsed.UnsafeClaimsWithoutVerification(&claims) != nil {
		return errors.New("it does not hold a signed JWT")
	}
	if !claims.Audience.Contains(audience) {
		return fmt.Errorf("the token is for %q, not for %q; its audience is set where the token is declared", []string(claims.Audience), audience)
	}
	return nil
}

func (c *Client) actionsToken(ctx context.Context, audience string) (string, error) {
	endpoint, separator := os.Getenv("ACTIONS_ID_TOKEN_REQUEST_URL"), "?"
	if strings.Contains(endpoint, "?") {
		separator = "&"
	}
	var answer struct {
		Value string `json:"value"`
	}
	err := c.call(ctx, request{
		method: http.MethodGet, url: endpoint + separator + "audience=" + url.QueryEscape(audience), bearer: os.Getenv("ACTIONS_ID_TOKEN_REQUEST_TOKEN"),
	}, &answer)
	if err == nil {
		answer.Value, err = textfile.OneLine(answer.Value)
	}
	if err != nil {
		return "", fmt.Errorf("asking the Actions runner for a token: %w", err)
	}
	return answer.Value, nil
}
