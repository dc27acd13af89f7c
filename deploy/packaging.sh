# What build-deb and build-node-packages share.
# shellcheck shell=bash

deploy=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
maintainer="${DEBFULLNAME:-Gatepass} <${DEBEMAIL:-root@localhost}>"

# Prints VERSION-REVISION for a binary, or fails if it is not the program that is wanted.
package_version() {
    local binary=$1 wanted=$2 how_to_build=$3 name version changed
    if [[ ! -f $binary || ! -x $binary ]]; then
        echo "$binary is not a program; build it with: $how_to_build" >&2
        return 1
    fi
    read -r name version < <("$binary" --version) || true
    if [[ $name != "$wanted" ]]; then
        echo "$binary is not $wanted" >&2
        return 1
    fi
    # In Debian's order and in rpm's, a tilde puts 1.0.0~rc1 before 1.0.0.
    version=${version/-/\~}
    # The last commit's time is the revision, so that apt can tell which of two builds is newer.
    changed=${SOURCE_DATE_EPOCH:-$(git -C "$deploy" log -1 --format=%ct 2>/dev/null || true)}
    changed=$(date -u -d "@${changed:-$EPOCHSECONDS}" +%Y%m%d.%H%M%S) || return
    echo "$version-$changed"
}

enter_scratch_folder() {
    umask 022
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    cd "$work" || exit
}

# Puts a program under a root, with its man pages and completions, in Debian's places.
add_program() {
    local root=$1 file=$2 name=$3 share=$1/usr/share
    install -D "$file" "$root/usr/bin/$name"
    "$file" man "$share/man/man1"
    gzip -9n "$share"/man/man1/*.1
    mkdir -p "$share"/{bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
    "$file" completions bash >"$share/bash-completion/completions/$name"
    "$file" completions zsh >"$share/zsh/vendor-completions/_$name"
    "$file" completions fish >"$share/fish/vendor_completions.d/$name.fish"
}

# Prints the Debian packages of the libraries that the programs under a root need.
library_packages() {
    touch debian/control # dpkg-shlibdeps insists on one
    dpkg-shlibdeps -O "$1"/usr/bin/* | sed 's/^shlibs:Depends=//'
}

# Packs debian/NAME into a folder, and prints the package's path. The control file's last fields
# come from stdin.
pack_deb() {
    local name=$1 version=$2 depends=$3 folder=$4 root=debian/$1 architecture
    architecture=$(dpkg --print-architecture)
    cat >"$root/DEBIAN/control" <<CONTROL
Package: $name
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: $depends
$(cat)
CONTROL

    mkdir -p "$folder"
    local package=$folder/${name}_${version}_$architecture.deb
    dpkg-deb --root-owner-group --build "$root" "$package" >&2
    echo "$package"
}
