#!/usr/bin/env bash
# Builds static archives, Debian packages and their checksums.
#
#   deploy/package.sh [VERSION]
#
# VERSION defaults to the commit's tag, or else to its date and hash. Set
# TARGETS to build fewer platforms, OUT to write somewhere other than dist/,
# and MAINTAINER to name yourself in the Debian packages.
set -euo pipefail
umask 022
export TZ=UTC LC_ALL=C CGO_ENABLED=0

die() {
	echo "package.sh: $*" >&2
	exit 1
}

root=$(cd "$(dirname "$0")/.." && pwd)
out=${OUT:-$root/dist}
targets=${TARGETS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64}
maintainer=${MAINTAINER:-kwise packagers <root@localhost>}

for tool in go tar gzip zip dpkg-deb sha256sum; do
	command -v "$tool" >/dev/null || die "$tool is not installed"
done

version=${1:-$(git -C "$root" describe --tags --exact-match 2>/dev/null ||
	git -C "$root" log -1 --date=format-local:%Y%m%d%H%M%S --format='0.0.0+%cd.%h' 2>/dev/null || true)}
version=${version#v}
[[ $version =~ ^[0-9][0-9A-Za-z.+-]*$ ]] || die "give a version that starts with a digit: deploy/package.sh 1.0.0"

# Every file gets the commit's time, so that one commit gives the same bytes.
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git -C "$root" log -1 --format=%ct 2>/dev/null || date +%s)}

mkdir -p "$out"
out=$(cd "$out" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/done"
cd "$root"

build() { # OS ARCH FILE
	GOOS=$1 GOARCH=$2 go build -trimpath -ldflags "-s -w -X kwise/internal/cli.release=$version" -o "$3" .
}

# A static binary carries its dependencies, so it carries their licences.
licences() { # OS ARCH
	local module dir file
	{
		echo "Go $(go env GOROOT)"
		GOOS=$1 GOARCH=$2 go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' .
	} | sort -u | while read -r module dir; do
		for file in "$dir"/{LICEN[CS]E,[Ll]icen[cs]e,COPYING,NOTICE}*; do
			if [ -f "$file" ]; then
				printf '==== %s: %s\n\n%s\n\n' "$module" "${file##*/}" "$(cat "$file")"
			fi
		done
	done
}

stamp() { find "$1" -exec touch -d "@$SOURCE_DATE_EPOCH" {} +; }

deb() { # ARCH DIR, where DIR holds the archive's files
	local pkg=$work/deb-$1 from=$2
	put() { install -D -m "${3:-644}" "$1" "$pkg/$2"; }
	put "$from/kwise" usr/bin/kwise 755
	put config.example.yaml etc/kwise/kwise.yaml
	put deploy/systemd/kwise.service usr/lib/systemd/system/kwise.service
	put deploy/systemd/kwise.sysusers usr/lib/sysusers.d/kwise.conf
	put "$from/completions/kwise.bash" usr/share/bash-completion/completions/kwise
	put "$from/completions/kwise.zsh" usr/share/zsh/vendor-completions/_kwise
	put "$from/completions/kwise.fish" usr/share/fish/vendor_completions.d/kwise.fish
	put LICENSE usr/share/doc/kwise/copyright
	cp -R "$from"/{README.md,THIRD_PARTY_LICENSES,config.example.yaml,config.schema.json,docs,deploy} "$pkg/usr/share/doc/kwise/"

	local size script
	size=$(du -sk --apparent-size "$pkg" | cut -f1)
	for script in postinst prerm postrm; do
		put "deploy/debian/$script" "DEBIAN/$script" 755
	done
	echo /etc/kwise/kwise.yaml >"$pkg/DEBIAN/conffiles"
	(cd "$pkg" && find usr -type f -exec md5sum {} + | sort -k2) >"$pkg/DEBIAN/md5sums"
	{
		cat deploy/debian/control
		# Debian sorts 1.0.0~rc1 before 1.0.0, but 1.0.0-rc1 after it.
		echo "Version: ${version//-/\~}"
		echo "Architecture: $1"
		echo "Maintainer: $maintainer"
		echo "Installed-Size: $size"
	} >"$pkg/DEBIAN/control"
	stamp "$pkg"
	dpkg-deb --root-owner-group -Zgzip --build "$pkg" "$work/done/kwise_${version}_$1.deb" >/dev/null
}

common=$work/common
mkdir -p "$common"/{completions,deploy}
cp -R LICENSE README.md config.example.yaml config.schema.json docs "$common/"
cp -R deploy/{grafana,kubernetes,prometheus,systemd} "$common/deploy/"
chmod -R u=rwX,go=rX "$common"
build "$(go env GOHOSTOS)" "$(go env GOHOSTARCH)" "$work/kwise"
for shell in bash zsh fish powershell; do
	"$work/kwise" completion "$shell" >"$common/completions/kwise.${shell/powershell/ps1}"
done

for target in $targets; do
	os=${target%/*} arch=${target#*/}
	name=kwise_${version}_${os}_$arch
	echo "building $name"
	cp -R "$common" "$work/$name"
	build "$os" "$arch" "$work/$name/kwise$(GOOS=$os GOARCH=$arch go env GOEXE)"
	licences "$os" "$arch" >"$work/$name/THIRD_PARTY_LICENSES"
	stamp "$work/$name"
	if [ "$os" = windows ]; then
		(cd "$work" && find "$name" | sort | zip -qX "done/$name.zip" -@)
	else
		tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner -cf - "$name" | gzip -n >"$work/done/$name.tar.gz"
	fi
	if [ "$os" = linux ]; then
		deb "$arch" "$work/$name"
	fi
done

(cd "$work/done" && sha256sum kwise_* >SHA256SUMS)
cp "$work/done"/* "$out/"
echo "wrote to $out:"
ls "$work/done"
