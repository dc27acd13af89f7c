/* A PKCS#11 module that passes every call to the library REAL, and takes orders from FOLDER:
 *
 *   logins   gains a byte at each C_Login
 *   hang     while it exists, C_SignInit does not return; `waiting` then gains a byte
 *   slow     while it exists, C_SignInit takes a second
 *   fail     while it exists, C_SignInit reports a device error
 *   rw-only  while it exists, C_OpenSession refuses a read-only session
 */
#include <dlfcn.h>
#include <fcntl.h>
#include <unistd.h>

typedef unsigned long number;

/* CK_FUNCTION_LIST of PKCS#11 2.40, and some places in it. */
struct list {
    unsigned char version[2];
    void *call[68];
};
enum { OPEN_SESSION = 12, LOGIN = 18, SIGN_INIT = 42 };
enum { GENERAL_ERROR = 0x05, DEVICE_ERROR = 0x30, FUNCTION_NOT_SUPPORTED = 0x54 };
enum { RW_SESSION = 0x02 };

static struct list *real, ours;

static int exists(const char *path) { return access(path, F_OK) == 0; }

static void count(const char *path) {
    int file = open(path, O_WRONLY | O_APPEND | O_CREAT, 0600);
    write(file, ".", 1);
    close(file);
}

static number open_session(number slot, number flags, void *data, void *notify, number *session) {
    if (exists(FOLDER "/rw-only") && !(flags & RW_SESSION)) return FUNCTION_NOT_SUPPORTED;
    return ((typeof(&open_session))real->call[OPEN_SESSION])(slot, flags, data, notify, session);
}

static number login(number session, number user, void *pin, number length) {
    count(FOLDER "/logins");
    return ((typeof(&login))real->call[LOGIN])(session, user, pin, length);
}

static number sign_init(number session, void *mechanism, number key) {
    if (exists(FOLDER "/hang")) count(FOLDER "/waiting");
    while (exists(FOLDER "/hang")) usleep(20000);
    if (exists(FOLDER "/slow")) sleep(1);
    if (exists(FOLDER "/fail")) return DEVICE_ERROR;
    return ((typeof(&sign_init))real->call[SIGN_INIT])(session, mechanism, key);
}

number C_GetFunctionList(struct list **list) {
    void *library = dlopen(REAL, RTLD_NOW | RTLD_LOCAL);
    number (*get)(struct list **) = library ? dlsym(library, "C_GetFunctionList") : 0;
    if (!get || get(&real)) return GENERAL_ERROR;
    ours = *real;
    ours.call[OPEN_SESSION] = open_session;
    ours.call[LOGIN] = login;
    ours.call[SIGN_INIT] = sign_init;
    *list = &ours;
    return 0;
}
