package client

import (
	"encoding/json"
	"errors"
	"io"

	"github.com/claimgate/claimgate/internal/config/textfile"
)

const kubeletAPI = "credentialprovider.kubelet.k8s.io/v1"

// KubeletProvider answers one request of the kubelet's with the pod's own token as the password.
func KubeletProvider(in io.Reader, out io.Writer) error {
	input, err := textfile.Decode(in, textfile.MiB)
	if err != nil {
		return err
	}
	var req struct {
		APIVersion string `json:"apiVersion"`
		Kind       string `json:"kind"`
		Image      string `json:"image"`
		Token      string `json:"serviceAccountToken"`
	}
	if json.Unmarshal(input, &req) != nil || req.APIVersion != kubeletAPI || req.Kind != "CredentialProviderRequest" || req.Image == "" {
		return errors.New("want a CredentialProviderRequest of " + kubeletAPI + " with an image on standard input")
	}
	type credential struct {
		Username string `json:"username"`
		Password string `json:"password"`
	}
	resp := struct {
		APIVersion    string                `json:"apiVersion"`
		Kind          string                `json:"kind"`
		CacheKeyType  string                `json:"cacheKeyType"`
		CacheDuration string                `json:"cacheDuration"`
		Auth          map[string]credential `json:"auth,omitempty"`
	}{APIVersion: kubeletAPI, Kind: "CredentialProviderResponse", CacheKeyType: "Registry", CacheDuration: "0s"}
	// A pod without a service account has no token, and then pulls as it would without us.
	if req.Token != "" {
		resp.Auth = map[string]credential{hostOf(req.Image): {loginName, req.Token}}
	}
	return json.NewEncoder(out).Encode(resp)
}
