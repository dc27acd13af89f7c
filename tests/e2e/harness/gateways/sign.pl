# Signs one request with Net::OAuth. Reads JSON, and prints the request in each of its three forms.
use v5.36;
use JSON::PP;
use IPC::Open2;
use Net::OAuth;

# Net::OAuth builds the base string, and takes any object that can sign it.
package Key {
    sub sign ($path, $text) {
        IPC::Open2::open2(my $from, my $to, qw(openssl dgst -sha1 -sign), $$path);
        print $to $text;
        close $to;
        local $/;
        return <$from>;
    }
}

my $given = decode_json(join '', <STDIN>);
my $request = Net::OAuth->request(delete $given->{kind})->new(
    %$given,
    protocol_version => Net::OAuth::PROTOCOL_VERSION_1_0A,
    signature_method => 'RSA-SHA1',
    signature_key    => bless(\$ARGV[0], 'Key'),
    consumer_secret  => '',
    timestamp        => time,
);
$request->sign;
print encode_json({
    url    => '' . $request->to_url,
    header => $request->to_authorization_header('a realm'),
    body   => $request->to_post_body,
});
