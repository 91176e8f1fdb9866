!> Hammarling's method (1982): a factor of a Gramian, without forming the Gramian.
module hammarling
   use dense_dp, only: add_to_diagonal, times
   use factorizations, only: turn
   use kinds, only: dp
   use lapack, only: dtrsm
   use schur_forms, only: block_start, schur_form
   implicit none
   private
   public :: gramian_rows, find_gramian_factor

contains

   !> F for which X = F'F solves A X E' + E X A' + BB' = 0, or A X A' - E X E' + BB' = 0, from the
   !> Schur form of a stable (A, E) that has no T.
   function gramian_rows(form, b, discrete) result(f)
      type(schur_form), intent(in) :: form
      real(dp), intent(in), contiguous :: b(:, :)
      logical, intent(in) :: discrete
      real(dp), allocatable :: f(:, :), reduced(:, :), s(:, :)

      reduced = times("TN", form%left, b)
      allocate (f, mold=form%s)
      if (discrete) then
         s = form%s
         call to_continuous_time(s, reduced)
         call find_gramian_factor(s, reduced, f)
      else
         call find_gramian_factor(form%s, reduced, f)
      end if
      f = times("TT", f, form%right)
   end function gramian_rows

   !> The Cayley transform (S + I)^-1 [S - I, sqrt(2) B], which has the same Gramian and the same
   !> diagonal blocks.
   subroutine to_continuous_time(s, b)
      real(dp), intent(inout), contiguous :: s(:, :), b(:, :)
      ! The transform is triangular too, so a panel of its columns ends at the diagonal.
      integer, parameter :: panel = 32
      real(dp), allocatable :: divisor(:, :)
      real(dp) :: cosine, sine
      integer :: n, k

      n = size(s, 1)
      divisor = s
      call add_to_diagonal(divisor, 1.0_dp)
      call add_to_diagonal(s, -1.0_dp)
      do k = 1, n - 1
         if (s(k + 1, k) == 0) cycle
         cosine = divisor(k, k)/hypot(divisor(k, k), divisor(k + 1, k))
         sine = divisor(k + 1, k)/hypot(divisor(k, k), divisor(k + 1, k))
         call turn(divisor(k, k:), divisor(k + 1, k:), cosine, sine)
         call turn(s(k, k:), s(k + 1, k:), cosine, sine)
         call turn(b(k, :), b(k + 1, :), cosine, sine)
      end do
      do k = 1, n, panel
         call dtrsm("L", "U", "N", "N", min(k + panel, n), min(panel, n + 1 - k), 1.0_dp, divisor, &
                    n, s(:, k:), n)
      end do
      call dtrsm("L", "U", "N", "N", n, size(b, 2), sqrt(2.0_dp), divisor, n, b, n)
   end subroutine to_continuous_time

   !> The upper triangular U for which X = UU' solves SX + XS' + BB' = 0, where S is stable and
   !> quasi-triangular. B is used up.
   !>
   !> U is found from its last columns, one or two at a time. With alpha = U22^-1 S22 U22 and
   !> beta = U22^-1 B2, the rest of them solves S11 U12 + U12 alpha' = -S12 U22 - B1 beta', and
   !> B1 - U12 beta is the B of a smaller equation of the same kind.
   subroutine find_gramian_factor(s, b, u)
      real(dp), intent(in), contiguous :: s(:, :)
      real(dp), intent(inout), contiguous :: b(:, :)
      real(dp), intent(out), contiguous :: u(:, :)
      real(dp) :: alpha(2, 2), z(2*size(b, 2), 2)
      integer :: tops(size(s, 1)), first, last, i, j
      logical :: is_reached

      do j = 1, size(s, 1)
         do i = 1, j - 1
            if (s(i, j) /= 0) exit
         end do
         tops(j) = i
      end do
      u = 0
      last = size(s, 1)
      do while (last > 0)
         first = block_start(s, last)
         call solve_corner(s(first:last, first:last), b(first:last, :), u(first:last, first:last), &
                           alpha, z, is_reached)
         if (is_reached .and. first > 1) then
            do j = first, last
               u(:first - 1, j) = -s(:first - 1, first)*u(first, j)
               if (j > first) u(:first - 1, j) = u(:first - 1, j) - s(:first - 1, j)*u(j, j)
               do i = 1, size(b, 2)
                  u(:first - 1, j) = u(:first - 1, j) - b(:first - 1, i)*z(i, j - first + 1)
               end do
            end do
            if (first == last) call substitute_one(s, tops(:first - 1), alpha(1, 1), u(:, last))
            if (first < last) then
               call substitute_two(s, tops(:first - 1), alpha, u(:, first), u(:, last))
            end if
            do j = first, last
               do i = 1, size(b, 2)
                  b(:first - 1, i) = b(:first - 1, i) - u(:first - 1, j)*z(i, j - first + 1)
               end do
            end do
         end if
         last = first - 1
      end do
   end subroutine find_gramian_factor

   !> U22, alpha and beta' for one diagonal block, unless B2 is zero. Nothing is divided by U22,
   !> which may be all but singular. beta' is left in the upper half of Z.
   pure subroutine solve_corner(s, b, u, alpha, z, is_reached)
      real(dp), intent(in) :: s(:, :), b(:, :)
      real(dp), intent(inout) :: u(:, :)
      real(dp), intent(out) :: alpha(2, 2), z(2*size(b, 2), 2)
      logical, intent(out) :: is_reached
      real(dp) :: largest, root, speed, overlap
      integer :: m, pass

      largest = maxval(abs(b))
      is_reached = largest > tiny(largest)/epsilon(largest)
      if (.not. is_reached) return
      m = size(b, 2)
      if (size(s, 1) == 1) then
         root = sqrt(-2*s(1, 1))
         z(:m, 1) = b(1, :)*(1/largest)
         u(1, 1) = sqrt(sum(z(:m, 1)**2))
         z(:m, 1) = z(:m, 1)*(root/u(1, 1))
         u(1, 1) = u(1, 1)*largest/root
         alpha(1, 1) = s(1, 1)
         return
      end if
      ! The Gramian of the block is Z'Z/(-2 trace), with Z' = [B, (S - trace I) B/sqrt(det)].
      associate (trace => s(1, 1) + s(2, 2))
         root = sqrt(-2*trace)
         speed = sqrt(s(1, 1)*s(2, 2) - s(1, 2)*s(2, 1))
         z(:m, 1) = b(1, :)*(1/largest)
         z(:m, 2) = b(2, :)*(1/largest)
         z(m + 1:, 1) = (s(1, 2)*z(:m, 2) - s(2, 2)*z(:m, 1))*(1/speed)
         z(m + 1:, 2) = (s(2, 1)*z(:m, 1) - s(1, 1)*z(:m, 2))*(1/speed)
         u(2, 2) = max(sqrt(sum(z(:, 2)**2)), tiny(root))
         z(:, 2) = z(:, 2)*(1/u(2, 2))
         do pass = 1, 2
            overlap = sum(z(:, 1)*z(:, 2))
            u(1, 2) = u(1, 2) + overlap
            z(:, 1) = z(:, 1) - overlap*z(:, 2)
         end do
         u(1, 1) = max(sqrt(sum(z(:, 1)**2)), tiny(root))
         z(:m, 1) = z(:m, 1)*(root/u(1, 1))
         z(:m, 2) = z(:m, 2)*root
      end associate
      ! The symmetric part of alpha follows from alpha + alpha' = -beta beta'.
      alpha(1, 1) = -sum(z(:m, 1)**2)/2
      alpha(2, 2) = -sum(z(:m, 2)**2)/2
      alpha(2, 1) = s(2, 1)*u(1, 1)/u(2, 2)
      alpha(1, 2) = -sum(z(:m, 1)*z(:m, 2)) - alpha(2, 1)
      u = u*(largest/root)
   end subroutine solve_corner

   !> Overwrites y with the x of (S + shift I) x = y, for the leading columns of S, each of which
   !> is zero above its row in `tops`.
   pure subroutine substitute_one(s, tops, shift, y)
      real(dp), intent(in), contiguous :: s(:, :)
      integer, intent(in) :: tops(:)
      real(dp), intent(in) :: shift
      real(dp), intent(inout), contiguous :: y(:)
      real(dp) :: upper, lower
      integer :: top, i, k

      k = size(tops)
      do while (k > 0)
         i = block_start(s, k)
         top = min(tops(i), tops(k))
         if (i == k) then
            y(k) = y(k)/(s(k, k) + shift)
            if (y(k) /= 0) y(top:k - 1) = y(top:k - 1) - s(top:k - 1, k)*y(k)
         else
            associate (a => s(i, i) + shift, d => s(k, k) + shift)
               upper = (d*y(i) - s(i, k)*y(k))/(a*d - s(i, k)*s(k, i))
               lower = (a*y(k) - s(k, i)*y(i))/(a*d - s(i, k)*s(k, i))
            end associate
            y(i) = upper
            y(k) = lower
            y(top:i - 1) = y(top:i - 1) - s(top:i - 1, i)*upper - s(top:i - 1, k)*lower
         end if
         k = i - 1
      end do
   end subroutine substitute_one

   !> The same for the two columns of SX + X alpha' = Y.
   !>
   !> Without their mean eigenvalues, whose sum is `decay`, a block of S and alpha' are matrices M
   !> and N whose squares are multiples of I. So decay X + MX + XN = Y is solved in closed form.
   pure subroutine substitute_two(s, tops, alpha, left, right)
      real(dp), intent(in), contiguous :: s(:, :)
      integer, intent(in) :: tops(:)
      real(dp), intent(in) :: alpha(2, 2)
      real(dp), intent(inout), contiguous :: left(:), right(:)
      real(dp) :: x(2, 2), y(2, 2), m(2, 2), skew(2, 2), decay, square, own_square, along, across
      integer :: top, i, k

      skew(:, 1) = [(alpha(1, 1) - alpha(2, 2))/2, alpha(1, 2)]
      skew(:, 2) = [alpha(2, 1), -skew(1, 1)]
      square = -skew(1, 1)**2 - skew(1, 2)*skew(2, 1)
      k = size(tops)
      do while (k > 0)
         i = block_start(s, k)
         top = min(tops(i), tops(k))
         decay = (s(i, i) + s(k, k) + alpha(1, 1) + alpha(2, 2))/2
         if (i == k) then
            y(1, :) = [left(k), right(k)]*(1/(decay**2 + square))
            x(1, :) = decay*y(1, :) - y(1, 1)*skew(1, :) - y(1, 2)*skew(2, :)
            left(k) = x(1, 1)
            right(k) = x(1, 2)
            left(top:k - 1) = left(top:k - 1) - s(top:k - 1, k)*x(1, 1)
            right(top:k - 1) = right(top:k - 1) - s(top:k - 1, k)*x(1, 2)
         else
            m = s(i:k, i:k)
            m(1, 1) = (s(i, i) - s(k, k))/2
            m(2, 2) = -m(1, 1)
            own_square = -m(1, 1)**2 - m(1, 2)*m(2, 1)
            y(:, 1) = left(i:k)
            y(:, 2) = right(i:k)
            y = decay*y + product_of(m, y) - product_of(y, skew)
            along = decay**2 + (square - own_square)
            across = 2*decay
            x = (along*y - across*product_of(m, y))*(1/(along**2 + across**2*own_square))
            left(i:k) = x(:, 1)
            right(i:k) = x(:, 2)
            left(top:i - 1) = left(top:i - 1) - s(top:i - 1, i)*x(1, 1) - s(top:i - 1, k)*x(2, 1)
            right(top:i - 1) = right(top:i - 1) - s(top:i - 1, i)*x(1, 2) - s(top:i - 1, k)*x(2, 2)
         end if
         k = i - 1
      end do

   contains

      pure function product_of(a, b) result(c)
         real(dp), intent(in) :: a(2, 2), b(2, 2)
         real(dp) :: c(2, 2)

         c(:, 1) = a(:, 1)*b(1, 1) + a(:, 2)*b(2, 1)
         c(:, 2) = a(:, 1)*b(1, 2) + a(:, 2)*b(2, 2)
      end function product_of
   end subroutine substitute_two
end module hammarling
