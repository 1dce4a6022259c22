package cluster

import (
	"strings"
	"testing"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

func TestWebhook(t *testing.T) {
	t.Parallel()
	issuer, dir := authntest.NewIssuer(t), t.TempDir()
	Write(t, dir, "tls.key", certificate.KeyPEM)
	ca := Write(t, dir, "tls.crt", certificate.CertPEM)
	server := e2e.Serve(t, dir, e2e.Example(t, "tokenreview/config.yaml", issuer, "/etc/claimgate/secrets", dir))
	kubeconfig := e2e.Example(t, "tokenreview/webhook.kubeconfig", nil, "https://auth.example.com", server.URL, "/etc/kubernetes/claimgate-ca.crt", ca)
	c := newCluster(t, "--authentication-token-webhook-config-file="+Write(t, dir, "kubeconfig", kubeconfig), "--authentication-token-webhook-version=v1")
	c.sh(t, "kubectl create clusterrolebinding deployers --clusterrole cluster-admin --group github:deployers")
	job := func(claims authntest.Claims) string {
		return issuer.Token("cluster.example.com", authntest.GitHub("acme/widget", "refs/heads/main"), claims)
	}
	audited := func(outcome string) int { return strings.Count(Read(t, dir+"/audit.log"), `"outcome":"`+outcome+`"`) }
	const list = "GET /api/v1/namespaces"

	deployer := job(authntest.Claims{"environment": "prod"})
	Contains(t, c.as(t, deployer, "default").sh(t, "kubectl auth whoami"), "github:acme/widget", "github:deployers")
	patiently(t, "RBAC lets the deployer in", func() bool { return c.api.Do(t, list, deployer, "").Status == 200 })
	c.api.Do(t, list, job(nil), "").Want(t, 403, "github:acme/widget")
	Equal(t, "reviews of two good tokens, which the API server caches", audited("allowed"), 2)

	expired := job(authntest.Claims{"exp": 1})
	for range 2 {
		c.api.Do(t, list, expired, "").Want(t, 401)
	}
	Equal(t, "reviews of a bad token, which it does not cache", audited("rejected"), 2)

	for audience, want := range map[string]string{"cluster.example.com": `"authenticated":true`, "vault": `"user":{}`} {
		review := `{"apiVersion": "authentication.k8s.io/v1", "kind": "TokenReview", "spec": {"token": "` + deployer + `", "audiences": ["` + audience + `"]}}`
		c.api.Do(t, "POST /apis/authentication.k8s.io/v1/tokenreviews", c.tokens["admin"], review, "Content-Type", "application/json").Want(t, 201, want)
	}

	// A token of a new key needs the issuer.
	issuer.Rotate("ES256")
	unverifiable := job(nil)
	issuer.Close()
	patiently(t, "claimgate finds the issuer down", func() bool {
		c.api.Do(t, list, unverifiable, "").Want(t, 401)
		return audited("unavailable") > 0
	})
	Equal(t, "reviews for one request during an outage", audited("unavailable"), 1)
}
