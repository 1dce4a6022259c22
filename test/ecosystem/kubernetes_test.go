// Package ecosystem tests claimgate against Kubernetes' and Helm's own code. It
// is a module of its own, so that their dependencies do not become claimgate's.
package ecosystem

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	webhookutil "k8s.io/apiserver/pkg/util/webhook"
	"k8s.io/apiserver/plugin/pkg/authenticator/token/webhook"
	kubeletconfig "k8s.io/kubelet/config/v1"
	provider "k8s.io/kubelet/pkg/apis/credentialprovider/v1"
	"sigs.k8s.io/yaml"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

func TestMain(m *testing.M) { e2e.Main(m) }

func TestTokenReviewWithTheAPIServersClient(t *testing.T) {
	issuer, dir, key := authntest.NewIssuer(t), t.TempDir(), NewECKey()
	Write(t, dir, "tls.key", key.KeyPEM)
	ca := Write(t, dir, "tls.crt", key.CertPEM)
	s := e2e.Serve(t, dir, e2e.Example(t, "tokenreview/config.yaml", issuer, "/etc/claimgate/secrets", dir, "'github:' + claims.repository", "claims.actor", ": []\"", ": claims.?teams.orValue([])\"")+
		"accessControl: {groups: {'system:masters': {users: [listed]}}}")
	kubeconfig := Write(t, dir, "kubeconfig", e2e.Example(t, "tokenreview/webhook.kubeconfig", nil, "https://auth.example.com", s.URL, "/etc/kubernetes/claimgate-ca.crt", ca))
	token := func(claims authntest.Claims) string {
		return issuer.Token("cluster.example.com", authntest.GitHub("acme/widget", "refs/heads/main"), claims)
	}
	api := authenticator.Audiences{"https://kubernetes.default.svc"}
	for _, version := range []string{"v1", "v1beta1"} {
		client := Must(webhook.New(Must(webhookutil.LoadKubeconfig(kubeconfig, nil)), version, api, wait.Backoff{Steps: 1}))
		review := func(token string, audiences authenticator.Audiences) string {
			response, ok, err := client.AuthenticateToken(authenticator.WithAudiences(t.Context(), audiences), token)
			if !ok {
				return fmt.Sprint("refused: ", err)
			}
			return fmt.Sprint(response.User.GetName(), response.User.GetGroups(), response.Audiences)
		}
		deployer := token(authntest.Claims{"environment": "prod"})
		Equal(t, version, review(deployer, api), "release-bot[github:deployers] [https://kubernetes.default.svc]")
		Equal(t, "for its own audience", review(deployer, authenticator.Audiences{"x", "cluster.example.com"}), "release-bot[github:deployers] [cluster.example.com]")
		Equal(t, "for a pod's audience", review(deployer, authenticator.Audiences{"vault"}), "refused: <nil>")
		Contains(t, review(token(authntest.Claims{"exp": 1}), api), "refused: the token has expired")
		for _, claims := range []authntest.Claims{{"actor": "system:admin"}, {"teams": []string{"a", "system:masters"}}, {"actor": "listed"}} {
			Contains(t, review(token(claims), api), "refused: usernames and groups that begin with system:")
		}
	}

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(key.CertPEM))
	s.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}
	s.Do(t, "POST /auth/tokenreview", "", `{"apiVersion":"authentication.k8s.io/v1beta1","kind":"TokenReview","spec":{"token":"x"}}`).
		Want(t, 200, `"apiVersion":"authentication.k8s.io/v1beta1"`, `"authenticated":false`)
	s.Do(t, "POST /auth/tokenreview", "", `{"kind":"Pod"}`).Want(t, 400)
}

func TestKubeletProvider(t *testing.T) {
	var config kubeletconfig.CredentialProviderConfig
	first, _, _ := strings.Cut(e2e.Example(t, "kubernetes/kubelet-provider.yaml", nil), "\n---")
	OK(t, yaml.UnmarshalStrict([]byte(first), &config))
	Equal(t, "cacheType", config.Providers[0].TokenAttributes.CacheType, kubeletconfig.TokenServiceAccountTokenCacheType)

	run := func(input string) e2e.Result {
		return e2e.Command{Args: append([]string{e2e.Binary(t)}, config.Providers[0].Args...), Stdin: input}.Run(t)
	}
	meta := metav1.TypeMeta{APIVersion: config.Providers[0].APIVersion, Kind: "CredentialProviderRequest"}
	for token, auth := range map[string]map[string]provider.AuthConfig{"jwt": {"registry.example.com:5000": {Username: "oidc", Password: "jwt"}}, "": nil} {
		request := provider.CredentialProviderRequest{TypeMeta: meta, Image: "registry.example.com:5000/a/b:1", ServiceAccountToken: token}
		var got provider.CredentialProviderResponse
		decoder := json.NewDecoder(strings.NewReader(run(JSON(request)).Want(t, 0).Stdout))
		decoder.DisallowUnknownFields()
		OK(t, decoder.Decode(&got))
		Equal(t, "response", got, provider.CredentialProviderResponse{
			TypeMeta:     metav1.TypeMeta{APIVersion: meta.APIVersion, Kind: "CredentialProviderResponse"},
			CacheKeyType: provider.RegistryPluginCacheKeyType, CacheDuration: &metav1.Duration{}, Auth: auth,
		})
	}
	run(`{"kind":"Other"}`).Want(t, 1, "CredentialProviderRequest")
}
