package proxy

import (
	"cmp"
	"net/mail"
	"net/netip"
	"net/url"
	"regexp"
	"slices"

	"kwise/proxy/internal/certs"
)

// DefaultACMEDirectory is Let's Encrypt's.
const DefaultACMEDirectory = "https://acme-v02.api.letsencrypt.org/directory"

const maxACMENames = 256 // of one listener

// ACME says where the certificates of Listener.ACMENames come from. The authority
// must reach each name on port 443, at such a listener, or on port 80, at any
// listener without TLS.
type ACME struct {
	// AcceptTerms agrees to the authority's terms of service. It is required.
	AcceptTerms bool

	Directory string // an https URL; default DefaultACMEDirectory
	Email     string // given to the authority with a new account; optional
	CAFile    string // PEM roots that verify Directory; the default is the system's

	// Storage is the folder of the account and the certificates. It is required.
	// Servers that share one share those, and answer each other's challenges.
	Storage string
}

// Folder returns the folder inside Storage that New and Reload create, and must
// be able to write to. Each Directory has its own.
func (a ACME) Folder() string { return a.authority(false).Folder() }

func (a ACME) authority(http bool) certs.Authority {
	return certs.Authority{Directory: cmp.Or(a.Directory, DefaultACMEDirectory), Email: a.Email, CAFile: a.CAFile, Storage: a.Storage, HTTP: http}
}

// ACMENames returns the names of all listeners.
func (o Options) ACMENames() (names []string) {
	for _, l := range o.Listeners {
		names = append(names, l.ACMENames...)
	}
	return names
}

func (o Options) checkACME() *OptionError {
	a, used := o.ACME, len(o.ACMENames()) > 0
	directory, badURL := url.Parse(cmp.Or(a.Directory, DefaultACMEDirectory))
	badEmail := false
	if a.Email != "" {
		address, err := mail.ParseAddress(a.Email)
		badEmail = err != nil || address.Address != a.Email
	}
	return cmp.Or(
		require(badURL == nil && directory.Scheme == "https" && directory.Hostname() != "" && directory.User == nil,
			"is not an https URL such as %s", DefaultACMEDirectory).in("Directory"),
		require(!badEmail, "%q is not an email address", a.Email).in("Email"),
		require(!used || a.AcceptTerms, "must be true: a certificate is issued only to those who accept the authority's terms of service").in("AcceptTerms"),
		require(!used || a.Storage != "", "a folder is needed, to keep the certificates across restarts").in("Storage"),
	)
}

var dnsName = regexp.MustCompile(`^([a-zA-Z0-9]([a-zA-Z0-9-]*[a-zA-Z0-9])?\.?)+$`)

func checkACMEName(name string) *OptionError {
	_, notAddress := netip.ParseAddr(name)
	return cmp.Or(
		require(name == "" || name[0] != '*', "a wildcard needs a DNS challenge, which kwise cannot answer; list the names, or give certificate files"),
		require(len(name) <= 230 && dnsName.MatchString(name) && notAddress != nil,
			"%q is not a DNS name of at most 230 letters, digits, hyphens and dots; write any other letter as Punycode", name),
	)
}

// manage adds the ACME names to set.
func (o Options) manage(set *certs.Set) *OptionError {
	names := o.ACMENames()
	if len(names) == 0 {
		return nil
	}
	plain := slices.ContainsFunc(o.Listeners, func(l Listener) bool { return !l.secure() })
	err := set.Manage(o.ACME.authority(plain), names)
	return require(err == nil, "%v", err).in("ACME", "CAFile")
}
